//! Settings. A flag outranks a variable, a variable the file, and the file the default.

mod folders;
mod settings;
mod sources;
mod value;
mod web;

pub use web::{LineSetting, Scope, WsbdEdition, uri_segments};

pub use folders::packaged_settings;
pub use settings::Config;
pub use sources::Sources;

#[cfg(test)]
mod tests;
