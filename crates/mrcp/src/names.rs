//! The protocol's identifiers, methods and events.

use std::fmt;

/// Defines an enum whose variants each have one spelling on the wire.
macro_rules! wire_names {
    ($(#[$meta:meta])* $name:ident { $($variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }

            /// Literals in ABNF are case-insensitive.
            pub fn from_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|it| it.name().eq_ignore_ascii_case(name))
            }
        }
    };
}
pub(crate) use wire_names;

wire_names!(Resource {
    Verifier = "speakverify",
    Recorder = "recorder",
    Recognizer = "speechrecog",
});

wire_names!(Method {
    SetParams = "SET-PARAMS",
    GetParams = "GET-PARAMS",
    StartSession = "START-SESSION",
    EndSession = "END-SESSION",
    QueryVoiceprint = "QUERY-VOICEPRINT",
    DeleteVoiceprint = "DELETE-VOICEPRINT",
    Verify = "VERIFY",
    VerifyFromBuffer = "VERIFY-FROM-BUFFER",
    VerifyRollback = "VERIFY-ROLLBACK",
    ClearBuffer = "CLEAR-BUFFER",
    GetIntermediateResult = "GET-INTERMEDIATE-RESULT",
    StartInputTimers = "START-INPUT-TIMERS",
    Stop = "STOP",
    Record = "RECORD",
    DefineGrammar = "DEFINE-GRAMMAR",
    Recognize = "RECOGNIZE",
    Interpret = "INTERPRET",
    GetResult = "GET-RESULT",
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    StartOfInput,
    VerificationComplete,
    RecordComplete,
    RecognitionComplete,
    InterpretationComplete,
}

impl Event {
    pub fn name(self) -> &'static str {
        match self {
            Self::StartOfInput => "START-OF-INPUT",
            Self::VerificationComplete => "VERIFICATION-COMPLETE",
            Self::RecordComplete => "RECORD-COMPLETE",
            Self::RecognitionComplete => "RECOGNITION-COMPLETE",
            Self::InterpretationComplete => "INTERPRETATION-COMPLETE",
        }
    }
}

/// The unguessable part of a channel identifier, shared by a dialog's channels. Its `Debug` hides it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SessionId([u8; 16]);

impl SessionId {
    pub fn random() -> Self {
        Self(rand::random())
    }
}

impl fmt::Debug for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SessionId")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChannelId {
    pub session: SessionId,
    pub resource: Resource,
}

impl ChannelId {
    /// `None` for text that we cannot have issued.
    pub fn parse(text: &str) -> Option<Self> {
        let (session, resource) = text.split_once('@')?;
        Some(Self {
            session: SessionId(hex::FromHex::from_hex(session).ok()?),
            resource: Resource::from_name(resource)?,
        })
    }
}

impl fmt::Display for ChannelId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", hex::encode(self.session.0), self.resource.name())
    }
}
