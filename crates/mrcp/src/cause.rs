//! Completion causes. The resources give the same numbers different meanings.

use std::fmt;

pub trait Cause: fmt::Display + Copy {}

macro_rules! causes {
    ($(#[$meta:meta])* $name:ident { $($variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant,)* }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $text,)* })
            }
        }

        impl Cause for $name {}
    };
}

causes!(
    /// RFC 6787 section 11.4.16.
    VerifierCause {
        Success = "000 success",
        Error = "001 error",
        NoInputTimeout = "002 no-input-timeout",
        TooMuchSpeech = "003 too-much-speech-timeout",
        SpeechTooEarly = "004 speech-too-early",
        BufferEmpty = "005 buffer-empty",
        OutOfSequence = "006 out-of-sequence",
        RepositoryFailure = "007 repository-uri-failure",
        RepositoryMissing = "008 repository-uri-missing",
        VoiceprintIdMissing = "009 voiceprint-id-missing",
        VoiceprintNotExist = "010 voiceprint-id-not-exist",
        SpeechNotUsable = "011 speech-not-usable",
    }
);

causes!(
    /// RFC 6787 section 10.4.3.
    RecorderCause {
        Silence = "000 success-silence",
        MaxTime = "001 success-maxtime",
        NoInputTimeout = "002 no-input-timeout",
        UriFailure = "003 uri-failure",
        Error = "004 error",
    }
);

causes!(
    /// RFC 6787 section 9.4.11, but for those that never apply here.
    RecognizerCause {
        Success = "000 success",
        NoMatch = "001 no-match",
        NoInputTimeout = "002 no-input-timeout",
        HotwordMaxTime = "003 hotword-maxtime",
        GrammarLoadFailure = "004 grammar-load-failure",
        GrammarCompilationFailure = "005 grammar-compilation-failure",
        Error = "006 recognizer-error",
        SuccessMaxTime = "008 success-maxtime",
        UriFailure = "009 uri-failure",
        LanguageUnsupported = "010 language-unsupported",
        Cancelled = "011 cancelled",
        PartialMatch = "013 partial-match",
        PartialMatchMaxTime = "014 partial-match-maxtime",
        NoMatchMaxTime = "015 no-match-maxtime",
        GrammarDefinitionFailure = "016 grammar-definition-failure",
    }
);
