//! Every error of the API, in one form.

use std::collections::HashMap;
use std::fmt::Display;

use axum::Extension;
use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::store::StoreError;
use crate::streams::StreamError;
use crate::voiceprints::VoiceprintError;
use crate::voiceprints::manage::FileOutcome;

/// The statuses that any operation may give.
pub(super) const STATUSES: [(u16, &str); 9] = [
    (400, "The request is malformed"),
    (401, "The token is missing or unknown"),
    (403, "The token's role is too low, or it does not reach this repository"),
    (404, "There is no such thing"),
    (408, "The body came too slowly"),
    (409, "The present state does not allow it"),
    (413, "The body is too large"),
    (422, "The audio or a value cannot be used"),
    (503, "The server is starting or busy, or its store failed"),
];

/// An error of the API.
#[derive(Clone, Serialize, ToSchema)]
pub struct Problem {
    #[serde(skip)]
    status: StatusCode,
    /// The kind of thing that was not found, until `error` says which one was looked for.
    #[serde(skip)]
    missing: Option<&'static str>,
    /// The cause, for a person.
    error: String,
    /// For an enrolment, what became of each file.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    files: Vec<FileOutcome>,
}

impl Problem {
    pub fn new(status: StatusCode, error: impl Display) -> Self {
        Self { status, missing: None, error: error.to_string(), files: Vec::new() }
    }

    pub fn malformed(error: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub fn not_found(what: &'static str) -> Self {
        Self { missing: Some(what), ..Self::new(StatusCode::NOT_FOUND, format!("there is no such {what}")) }
    }

    /// If something was not found, says what was looked for and where. The service's own errors name no caller,
    /// since they reach logs.
    pub fn naming(mut self, sought: &str, repository: Option<&str>) -> Self {
        if self.missing.take().is_some() {
            let sought = if sought.is_empty() { String::new() } else { format!(": {sought:?}") };
            let place = repository.map(|name| format!(" in the repository {name}")).unwrap_or_default();
            self.error.insert_str(self.error.find(';').unwrap_or(self.error.len()), &(sought + &place));
        }
        self
    }

    /// The same, from the names in a request's path and query.
    pub fn naming_from(self, names: &HashMap<String, String>) -> Self {
        let (keys, is_in_repository): (&[&str], _) = match self.missing {
            Some("repository" | "token" | "webhook") => (&["name"], false),
            Some("group") => (&["group", "agents", "id"], true),
            _ => (&["client", "id"], true),
        };
        let sought = keys.iter().find_map(|&key| names.get(key)).map_or("", String::as_str);
        self.naming(sought, names.get("name").filter(|_| is_in_repository).map(String::as_str))
    }

    pub fn with_files(self, files: Vec<FileOutcome>) -> Self {
        Self { files, ..self }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        let unnamed = self.missing.map(|_| Extension(self.clone()));
        (self.status, challenge, unnamed, axum::Json(self)).into_response()
    }
}

impl From<VoiceprintError> for Problem {
    fn from(error: VoiceprintError) -> Self {
        use VoiceprintError::*;
        let status = match error {
            Forbidden(_) => StatusCode::FORBIDDEN,
            NoRepository | RetiredUri | NoVoiceprint | ErasedButSuspended | NoGroup => StatusCode::NOT_FOUND,
            ErasureRefused | Suspended | NoConsent(_) | Flagged(_) | OtherModel | Locked | DuplicateVoice
            | NoDigitModel | Conflict(_) => StatusCode::CONFLICT,
            Unusable(_)
            | AnotherSpeaker
            | Inconsistent
            | SeveralVoices(_)
            | TooLittleSpeech { .. }
            | TooManyUtterances(_)
            | TooLong(_)
            | Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            StillReading | Engine(_) | Store(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        let missing = match error {
            NoRepository => Some("repository"),
            NoVoiceprint | ErasedButSuspended => Some("voiceprint"),
            NoGroup => Some("group"),
            _ => None,
        };
        Self { missing, ..Self::new(status, error) }
    }
}

impl From<StreamError> for Problem {
    fn from(error: StreamError) -> Self {
        match error {
            StreamError::NoStream => Self::new(StatusCode::NOT_FOUND, error),
            StreamError::Ended => Self::new(StatusCode::CONFLICT, error),
            StreamError::Silent => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
            StreamError::Voiceprint(error) => error.into(),
        }
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        VoiceprintError::from(error).into()
    }
}

impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        StoreError::from(error).into()
    }
}
