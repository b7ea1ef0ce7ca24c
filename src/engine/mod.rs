//! From audio to embeddings and scores. It knows no protocol and no database.

mod analyser;
mod backend;
mod calibration;
mod campplus;
mod embedding;
mod fbank;
mod fitting;
mod model;
mod pool;
mod replay;
mod score;
mod screening;
mod silero;
mod weights;

pub use analyser::Sample;
pub use backend::Profile;
pub use calibration::{Calibration, Exposure};
pub use embedding::Embedding;
#[cfg(test)]
pub use embedding::dot;
pub use fitting::{Comparison, Condition, fit_scale, fit_weights};
pub use model::ModelChoice;
pub use pool::{Engine, EngineError, bound_libtorch_caches};
pub use replay::Trace;
pub use score::Score;
pub use screening::Unusable;

#[cfg(test)]
pub mod tests;
