//! From audio to embeddings and scores. It knows no protocol and no database.

mod analyser;
mod calibration;
mod campplus;
mod embedding;
mod fbank;
mod pool;
mod silero;
mod weights;

pub use analyser::{Sample, Unusable};
pub use calibration::{Calibration, Score, Trials};
pub use embedding::Embedding;
pub use pool::{Engine, EngineError, bound_libtorch_caches};
