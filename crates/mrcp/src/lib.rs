//! MRCPv2 (RFC 6787): messages, typed headers, results and control connections.

mod cause;
mod connection;
pub mod fields;
pub mod grammar;
mod link;
mod message;
pub mod metrics;
mod names;
pub mod nlsml;
mod parser;
mod reply;
mod route;
mod srgs;
pub mod values;

pub use cause::{RecognizerCause, RecorderCause, VerifierCause};
pub use connection::{ConnectionLimits, Router, serve_connection};
pub use link::{LONGEST_SENT_VALUE, Link, Progress, Request, Responder};
pub use message::{Headers, Message, RequestId, RequestState, StartLine};
pub use names::{ChannelId, Event, Method, Resource, SessionId};
pub use parser::{Parser, SizeLimits};
pub use reply::{Reply, Status};
pub use route::Route;
pub use values::{Invalid, Target, VendorParameter};
