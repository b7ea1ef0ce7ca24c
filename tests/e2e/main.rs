//! The real binary, over real sockets on loopback, with the real network and real voices.

mod access;
mod command_line;
mod content;
mod control;
mod durability;
mod limits;
mod media;
mod peers;
mod signalling;
mod soak;
mod support;
mod tls;
mod verification;
