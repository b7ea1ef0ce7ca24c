//! Who a peer is, what it may do, and how much of it.

mod client;
mod digest;
mod directory;
mod grants;
mod streams;

pub use client::{Client, Principal, Right, Secret, parse_network};
pub use digest::{Algorithm, Authenticator, Challenge, Credentials};
pub use directory::{ClientLimits, Directory, Unidentified, basic_login};
pub use grants::{Grants, Part};
pub use streams::{AudioHookKey, Pattern, StreamRules, TwilioKey, dialled};
