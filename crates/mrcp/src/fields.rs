//! Headers, each with its type and default. Those whose values only a server can interpret are the server's.

use std::time::Duration;

use crate::message::{Headers, RequestId};
use crate::reply::{Reply, Status};
use crate::values::{self, Invalid, Target, VendorParameter};

/// A header that we read: its name, its grammar and its default. Call `get`, `find` or `require` with a request's
/// headers; each failure is the reply to send.
pub struct Field<T> {
    pub name: &'static str,
    parse: fn(&str) -> Result<T, Invalid>,
    default: &'static str,
    /// For a list, what joins the values of repeated headers.
    separator: Option<&'static str>,
}

impl<T> Field<T> {
    pub const fn new(name: &'static str, parse: fn(&str) -> Result<T, Invalid>, default: &'static str) -> Self {
        Self { name, parse, default, separator: None }
    }

    pub const fn list(self, separator: &'static str) -> Self {
        Self { separator: Some(separator), ..self }
    }

    /// The refusal echoes the header as it was sent (RFC 6787 section 6.1.1).
    pub fn find(&self, headers: &Headers) -> Result<Option<T>, Reply> {
        self.parse_in(headers).map_err(|invalid| self.refuse(headers, invalid))
    }

    /// From the first of `layers` that has it, or else the default.
    pub fn get(&self, layers: &[&Headers]) -> Result<T, Reply> {
        let default = || (self.parse)(self.default).expect("only a field with a default is read this way");
        Ok(self.stated(layers)?.unwrap_or_else(default))
    }

    /// From the first of `layers` that has it.
    pub fn stated(&self, layers: &[&Headers]) -> Result<Option<T>, Reply> {
        layers.iter().find_map(|headers| self.find(headers).transpose()).transpose()
    }

    /// An empty header counts as missing.
    pub fn require(&self, headers: &Headers) -> Result<T, Reply> {
        let present = headers.first(self.name).is_some_and(|value| !value.is_empty());
        let found = if present { self.find(headers)? } else { None };
        found.ok_or_else(|| Status::HeaderMissing.because(format!("{} is missing", self.name)))
    }

    pub fn refuse(&self, headers: &Headers, invalid: Invalid) -> Reply {
        let (status, what) = match invalid {
            Invalid::Illegal => (Status::IllegalValue, "an illegal value"),
            Invalid::Unsupported => (Status::UnsupportedValue, "a value that this server does not support"),
        };
        Reply::new(status).headers(headers.named(self.name)).because(format!("{} has {what}", self.name))
    }

    pub fn parse_in(&self, headers: &Headers) -> Result<Option<T>, Invalid> {
        self.text_in(headers)?.map(|text| (self.parse)(&text)).transpose()
    }

    fn text_in(&self, headers: &Headers) -> Result<Option<String>, Invalid> {
        let values: Vec<&str> = headers.named(self.name).map(|(_, value)| value).collect();
        match (values.first(), self.separator) {
            (None, _) => Ok(None),
            (Some(_), Some(separator)) => Ok(Some(values.join(separator))),
            (Some(first), None) if values.iter().all(|value| value == first) => Ok(Some(first.to_string())),
            (Some(_), None) => Err(Invalid::Illegal),
        }
    }
}

/// A field of any type, as SET-PARAMS and GET-PARAMS see it.
pub trait Parameter: Sync {
    fn name(&self) -> &'static str;
    fn default(&self) -> &'static str;
    /// Its text, if that is present and valid, as it is to be given back.
    fn checked(&self, headers: &Headers) -> Result<Option<String>, Invalid>;
}

impl<T> Parameter for Field<T> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn default(&self) -> &'static str {
        self.default
    }

    fn checked(&self, headers: &Headers) -> Result<Option<String>, Invalid> {
        // `0.` and `.5` are legal, but some clients cannot read them.
        let is_fraction = self.default.contains('.') && self.default.parse::<f32>().is_ok();
        let in_full = |text: String| match text.parse::<f32>() {
            Ok(value) if is_fraction && (text.ends_with('.') || text.trim_start_matches('-').starts_with('.')) => {
                format!("{value:?}")
            }
            _ => text,
        };
        self.parse_in(headers).and_then(|_| Ok(self.text_in(headers)?.map(in_full)))
    }
}

// Section 6.2
pub const CHANNEL_IDENTIFIER: &str = "Channel-Identifier";
pub const CONTENT_BASE: &str = "Content-Base";
pub const CONTENT_ENCODING: &str = "Content-Encoding";
pub const CONTENT_ID: &str = "Content-ID";
pub const CONTENT_LENGTH: &str = "Content-Length";
pub const CONTENT_TYPE: &str = "Content-Type";
pub const PROXY_SYNC_ID: &str = "Proxy-Sync-Id";
pub const SET_COOKIE: &str = "Set-Cookie";
pub const ACCEPT_RESULT: Field<()> = Field::new("Accept", values::accept_result, crate::nlsml::MEDIA_TYPE).list(", ");
pub const ACCEPT_CHARSET: Field<()> = Field::new("Accept-Charset", values::accept_charset, "UTF-8").list(", ");
pub const ACTIVE_REQUEST_ID_LIST: Field<Vec<RequestId>> =
    Field::new("Active-Request-Id-List", values::request_ids, "").list(",");
pub const CACHE_CONTROL: Field<String> = Field::new("Cache-Control", values::cache_control, "").list(", ");
pub const FETCH_TIMEOUT: Field<Duration> = Field::new("Fetch-Timeout", values::timer, "10000");
pub const LOGGING_TAG: Field<String> = Field::new("Logging-Tag", values::text, "");
pub const VENDOR_SPECIFIC: Field<Vec<VendorParameter>> =
    Field::new("Vendor-Specific-Parameters", values::vendor_parameters, "").list(";");

// Several resources
pub const COMPLETION_CAUSE: &str = "Completion-Cause";
pub const COMPLETION_REASON: &str = "Completion-Reason";
pub const NEW_AUDIO_CHANNEL: Field<bool> = Field::new("New-Audio-Channel", values::boolean, "false");
pub const NO_INPUT_TIMEOUT: Field<Duration> = Field::new("No-Input-Timeout", values::timer, "5000");
pub const START_INPUT_TIMERS: Field<bool> = Field::new("Start-Input-Timers", values::boolean, "true");
pub const VER_BUFFER_UTTERANCE: Field<bool> = Field::new("Ver-Buffer-Utterance", values::boolean, "false");

// Section 9.4
pub const INPUT_TYPE: &str = "Input-Type";
pub const CANCEL_IF_QUEUE: Field<bool> = Field::new("Cancel-If-Queue", values::boolean, "false");
pub const CLEAR_DTMF_BUFFER: Field<bool> = Field::new("Clear-DTMF-Buffer", values::boolean, "false");
pub const CONFIDENCE_THRESHOLD: Field<f32> = Field::new("Confidence-Threshold", values::fraction, "0.5");
pub const DTMF_BUFFER_TIME: Field<Duration> = Field::new("DTMF-Buffer-Time", values::timer, "5000");
pub const DTMF_INTERDIGIT_TIMEOUT: Field<Duration> = Field::new("DTMF-Interdigit-Timeout", values::timer, "5000");
pub const DTMF_TERM_CHAR: Field<Option<char>> = Field::new("DTMF-Term-Char", values::key, "");
pub const DTMF_TERM_TIMEOUT: Field<Duration> = Field::new("DTMF-Term-Timeout", values::timer, "10000");
pub const HOTWORD_MAX_DURATION: Field<Option<Duration>> =
    Field::new("Hotword-Max-Duration", values::optional_timer, "0");
pub const HOTWORD_MIN_DURATION: Field<Duration> = Field::new("Hotword-Min-Duration", values::timer, "0");
pub const INTERPRET_TEXT: Field<String> = Field::new("Interpret-Text", values::text, "");
pub const IS_HOTWORD_MODE: Field<bool> = Field::new("Recognition-Mode", values::is_hotword, "normal");
pub const N_BEST_LIST_LENGTH: Field<u64> = Field::new("N-Best-List-Length", values::positive, "1");
pub const RECOGNITION_TIMEOUT: Field<Option<Duration>> =
    Field::new("Recognition-Timeout", values::optional_timer, "10000");
pub const RECOGNIZER_CONTEXT_BLOCK: Field<String> = Field::new("Recognizer-Context-Block", values::text, "");
pub const SPEECH_INCOMPLETE_TIMEOUT: Field<Duration> = Field::new("Speech-Incomplete-Timeout", values::timer, "1500");
pub const SPEECH_LANGUAGE: Field<String> = Field::new("Speech-Language", values::language, "en-US");
pub const SPEED_VS_ACCURACY: Field<f32> = Field::new("Speed-Vs-Accuracy", values::fraction, "0.5");

// Section 10.4
pub const FAILED_URI: &str = "Failed-URI";
pub const FAILED_URI_CAUSE: &str = "Failed-URI-Cause";
pub const CAPTURE_ON_SPEECH: Field<bool> = Field::new("Capture-On-Speech", values::boolean, "false");
pub const FINAL_SILENCE: Field<Option<Duration>> = Field::new("Final-Silence", values::optional_timer, "2000");
pub const MAX_TIME: Field<Option<Duration>> = Field::new("Max-Time", values::optional_timer, "0");
pub const RECORD_URI: Field<Target> = Field::new("Record-URI", values::target, "");
pub const SENSITIVITY_LEVEL: Field<f32> = Field::new("Sensitivity-Level", values::fraction, "0.5");
pub const TRIM_LENGTH: Field<Duration> = Field::new("Trim-Length", values::milliseconds, "0");

// Section 11.4
pub const VOICEPRINT_EXISTS: &str = "Voiceprint-Exists";
pub const WAVEFORM_URI: &str = "Waveform-URI";
pub const ABORT_MODEL: Field<bool> = Field::new("Abort-Model", values::boolean, "false");
pub const ABORT_VERIFICATION: Field<bool> = Field::new("Abort-Verification", values::boolean, "true");
pub const ADAPT_MODEL: Field<bool> = Field::new("Adapt-Model", values::boolean, "false");
pub const INPUT_WAVEFORM_URI: Field<Target> = Field::new("Input-Waveform-URI", values::target, "");
pub const MAX_PHRASES: Field<u64> = Field::new("Num-Max-Verification-Phrases", values::positive, "3");
pub const MIN_PHRASES: Field<u64> = Field::new("Num-Min-Verification-Phrases", values::positive, "1");
pub const MIN_VERIFICATION_SCORE: Field<f32> = Field::new("Min-Verification-Score", values::score, "0.5");
pub const SAVE_WAVEFORM: Field<bool> = Field::new("Save-Waveform", values::boolean, "false");
pub const SPEECH_COMPLETE_TIMEOUT: Field<Duration> = Field::new("Speech-Complete-Timeout", values::timer, "800");
