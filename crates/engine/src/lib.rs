//! From audio to embeddings and scores. It knows no protocol and no database.

mod analyser;
mod backend;
#[cfg(feature = "bench")]
pub mod bench;
mod calibration;
mod campplus;
mod clustering;
mod digits;
mod embedding;
mod fbank;
mod fitting;
mod gallery;
mod libtorch;
mod linear;
pub mod metrics;
mod model;
mod neighbourhood;
mod pool;
mod population;
mod precision;
mod replay;
mod roll;
mod score;
mod scorer;
mod screening;
mod silero;
mod speakers;
mod statistics;
mod survey;
mod tail;
mod weights;
mod whisper;
mod workers;

pub use analyser::Sample;
pub use backend::Profile;
pub use calibration::{Calibration, Exposure};
pub use digits::{Answer, DigitEngine, Digits, LONGEST_DIGITS, MOST_DIGITS, Transcript};
pub use embedding::{Embedding, dot};
pub use fitting::{Comparison, Condition, fit_scale, fit_weights};
pub use gallery::Gallery;
pub use libtorch::{LIBTORCH, bound_libtorch_caches, libtorch_version};
pub use model::{ModelChoice, ModelError};
pub use pool::{Anticipation, Engine, EngineError, Turn};
pub use population::{MOST_VOICES, Member, Population, RUN};
pub use precision::Precision;
pub use replay::{Repetition, Trace};
pub use score::Score;
pub use scorer::{Scorer, VOICES_NEEDED};
pub use screening::Unusable;
pub use speakers::Speaker;
pub use statistics::rate_interval;
pub use survey::{Person, Rate, Survey};
pub use tail::Tails;
pub use whisper::WHISPER_FILE;

#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;
