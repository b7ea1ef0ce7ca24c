//! Measures accuracy on labelled recordings, and fits calibrations to them.

mod by_enrolled;
mod calibrate;
mod digits;
mod figures;
mod kaldi;
mod lists;
mod live_calls;
mod plots;
mod recording;
mod replays;
mod report;
mod tables;
mod trial_run;
mod trial_set;
mod two_voices;

pub use calibrate::calibrate;
pub use digits::{DigitReport, Spoken, read_digit_list};
pub use lists::Lists;
pub use live_calls::LiveCalls;
pub use plots::{det_plot, score_plot};
pub use recording::Recording;
pub use replays::Replays;
pub use report::Report;
pub use trial_run::{Channel, Shape, TrialRun};
pub use trial_set::Screening;
pub use two_voices::TwoVoices;
