//! What a client of the data service may read and change in a caller's record.

use serde::Deserialize;

/// The elements of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum Part {
    /// All of them. To write it is also to delete the record.
    #[serde(rename = "VP", alias = "*")]
    Whole,
    VoiceprintStatus,
    Enrollment,
    Consent,
    Suspended,
    RetainUntil,
    Group,
    Activity,
}

impl Part {
    /// As in the XML, and in the summaries that are stored.
    fn name(self) -> &'static str {
        match self {
            Self::Whole => "VP",
            Self::VoiceprintStatus => "VoiceprintStatus",
            Self::Enrollment => "Enrollment",
            Self::Consent => "Consent",
            Self::Suspended => "Suspended",
            Self::RetainUntil => "RetainUntil",
            Self::Group => "Group",
            Self::Activity => "Activity",
        }
    }

    pub fn covers(granted: &[Self], element: &str) -> bool {
        granted.iter().any(|part| *part == Self::Whole || part.name() == element)
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Grants {
    /// Its Liberty ProviderID.
    pub provider: Option<String>,
    pub read: Vec<Part>,
    pub write: Vec<Part>,
}

impl Grants {
    pub fn everything() -> Self {
        Self { provider: None, read: vec![Part::Whole], write: vec![Part::Whole] }
    }

    /// Whether it may read any of a part, or with `None` any of the record.
    pub fn may_read_within(&self, part: Option<&str>) -> bool {
        part.map_or(!self.read.is_empty(), |part| Part::covers(&self.read, part))
    }

    /// Never empty, and the same while what it may read is.
    pub fn summary(&self) -> String {
        let names: std::collections::BTreeSet<_> = self.read.iter().map(|part| part.name()).collect();
        format!("[{}]", Vec::from_iter(names).join(" "))
    }
}
