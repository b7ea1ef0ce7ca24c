//! Status codes, and the two editions' ways of writing them.

use crate::store::StoreError;
use crate::voiceprints::VoiceprintError;
use crate::webservices::xml::{Element, element};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Edition {
    Second,
    /// Draft 1.0-16.
    Draft,
}

impl Edition {
    pub fn namespace(self) -> &'static str {
        match self {
            Self::Second => "urn:voxverify:vp:1",
            Self::Draft => "urn:voxverify:vp:draft:1",
        }
    }

    /// The second edition's schema puts the data's attributes into the namespace.
    pub fn attribute(self, name: &str) -> String {
        format!("{}{name}", if self == Self::Second { "vp:" } else { "" })
    }

    /// `top` is OK, Partial or Failed. The draft has one flat code in place of that and its details.
    pub fn status(self, top: &str, details: &[Detail]) -> Element {
        let write = |code: &str, detail: Option<&Detail>| {
            let (reference, comment) = detail.map_or((None, None), |it| (it.reference.as_ref(), it.comment.as_ref()));
            element("Status").attribute("code", code).optional("ref", reference).optional("comment", comment)
        };
        if self == Self::Second {
            return write(top, None).with_all(details.iter().map(|detail| write(detail.code, Some(detail))));
        }
        let code = match details.last().map(|detail| detail.code) {
            None => "ok",
            Some("MissingResourceIDElement") => "MissingResource",
            Some("InvalidResourceID") => "NoResource",
            Some("ActionNotAuthorized" | "ExistsAlready") => "NotAllowedToModify",
            Some("InvalidData" | "DataTooLong") => "DataNotSupported",
            Some("AllReturned") => "changedSinceReturnsAll",
            Some(same @ ("MissingSelect" | "InvalidSelect" | "NoMultipleAllowed" | "ExtensionNotSupported")) => same,
            Some(_) => "Failed",
        };
        write(code, details.last())
    }
}

/// A status of the second level.
#[derive(Clone, Debug)]
pub(super) struct Detail {
    pub code: &'static str,
    pub reference: Option<String>,
    comment: Option<String>,
}

impl Detail {
    pub fn new(code: &'static str) -> Self {
        Self { code, reference: None, comment: None }
    }

    pub fn because(code: &'static str, comment: impl ToString) -> Self {
        Self { comment: Some(comment.to_string()), ..Self::new(code) }
    }

    /// Refers to the element, unless it refers to one inside it. An `id` that is also an `itemID` would mislead.
    pub fn about(self, offender: &Element, request: &Element) -> Self {
        let is_item = |id| request.children.iter().chain([request]).any(|it| it.get("itemID") == Some(id));
        let own = ["itemID", "subscriptionID", "invokeID"].iter().find_map(|name| offender.get(name));
        let own = own.or(offender.get("id").filter(|id| !is_item(id))).map(String::from);
        Self { reference: self.reference.or(own), ..self }
    }
}

impl From<VoiceprintError> for Detail {
    fn from(error: VoiceprintError) -> Self {
        match error {
            VoiceprintError::ErasureRefused => Self::because("ActionNotAuthorized", error),
            VoiceprintError::NoRepository => Self::new("InvalidResourceID"),
            VoiceprintError::NoVoiceprint => Self::because("InvalidData", "the caller is not enrolled"),
            VoiceprintError::Invalid(why) => Self::because("InvalidData", why),
            other => Self::because("UnexpectedError", other),
        }
    }
}

impl From<StoreError> for Detail {
    fn from(error: StoreError) -> Self {
        VoiceprintError::from(error).into()
    }
}

/// An attribute that may be absent, but not malformed.
pub(super) fn attribute<T>(of: &Element, name: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>, Detail> {
    let malformed = || Detail::because("UnspecifiedError", format!("{name} is malformed"));
    of.get(name).map(|text| parse(text).ok_or_else(malformed)).transpose()
}
