//! The columns that a table is read for, and the headings that they go by.

use super::cells;
use crate::store::composed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Id,
    File,
    Label,
    Consent,
    Channel,
    /// The caller's number among a file's voices.
    Speaker,
    Sex,
    Digits,
}

impl Field {
    /// That names its column. It is empty if there is none.
    pub(super) fn option(self) -> &'static str {
        match self {
            Self::Id => "--id-column",
            Self::File => "--file-column",
            Self::Label => "--label-column",
            Self::Consent => "--consent-column",
            Self::Channel => "--channel-column",
            Self::Speaker => "--speaker-column",
            Self::Sex | Self::Digits => "",
        }
    }

    /// As `key` gives them, with spaces between them. None outranks another.
    fn usual_headings(self) -> &'static str {
        match self {
            Self::Id => {
                "id identifier voiceprint voiceprintid customer customerid customernumber customerno customerref \
                 customerreference custid client clientid clientnumber account accountid accountnumber accountno user \
                 userid member memberid membernumber speakerid spk spkid subject subjectid personid model modelid \
                 enrolid enrollid enrolmentid enrollmentid claimed claimedid claimedspeaker kunde kundennummer kundennr \
                 identifiant"
            }
            Self::File => {
                "file path audio filename filepath audiofile audiofilename audiopath wav wavfile wavpath recording \
                 recordingfile recordingname recordingpath testfile utterance datei dateiname fichier archivo"
            }
            Self::Label => {
                "target istarget targettype genuine isgenuine impostor isimpostor imposter nontarget same samespeaker \
                 match key type trialtype class truth groundtruth"
            }
            Self::Consent => {
                "consentgiven consented hasconsent consentstatus consentstate consentyn consentyesno voiceconsent \
                 biometricconsent optin optedin einwilligung"
            }
            Self::Channel => "channelnumber audiochannel callerchannel customerchannel kanal",
            Self::Speaker => "speakernumber speakerno",
            Self::Sex | Self::Digits => "",
        }
    }
}

/// A column to look for.
#[derive(Clone)]
pub struct Column {
    pub(super) field: Field,
    /// Each outranks those after it, and the usual headings. The first is its name in messages.
    pub(super) own_headings: &'static [&'static str],
    pub(super) is_optional: bool,
    /// The heading that the user gave.
    pub(super) named: Option<String>,
    /// Whether the table may lack that, because the option is for several tables.
    may_lack_named: bool,
    pub(super) yields_to_speaker: bool,
}

impl Column {
    pub fn required(field: Field, own_headings: &'static [&'static str]) -> Self {
        Self { field, own_headings, is_optional: false, named: None, may_lack_named: false, yields_to_speaker: false }
    }

    pub fn optional(field: Field, own_headings: &'static [&'static str]) -> Self {
        Self { is_optional: true, ..Self::required(field, own_headings) }
    }

    pub fn named(self, heading: &Option<String>) -> Self {
        Self { named: heading.clone(), ..self }
    }

    /// A table that lacks the heading is read by the usual ones, with a note.
    pub fn preferring(self, heading: &Option<String>) -> Self {
        Self { may_lack_named: true, ..self.named(heading) }
    }

    /// For an identifier: under a heading that is only usual, it gives way to a column "speaker" that holds names.
    pub fn yielding_to_speaker(self) -> Self {
        Self { yields_to_speaker: true, ..self }
    }

    /// The places of the headings that it goes by, in ranks. No rank is empty.
    pub(super) fn candidates(&self, keys: &[String]) -> Vec<Vec<usize>> {
        let own = self.own_headings.iter().copied();
        // "Speaker" has two meanings, and is the identifier only where nothing else can be.
        let last_resort = if self.field == Field::Id { "speaker speakername" } else { "" };
        let mut taken = vec![false; keys.len()];
        let rank = |names: &str| {
            let fits = |key| names.split(' ').any(|name| !name.is_empty() && name == self.stem(key));
            let places =
                (0..keys.len()).filter(|&place| fits(&keys[place]) && !std::mem::replace(&mut taken[place], true));
            places.collect::<Vec<_>>()
        };
        own.chain([self.field.usual_headings(), last_resort]).map(rank).filter(|it| !it.is_empty()).collect()
    }

    /// Files may be in several columns, which are often numbered.
    pub(super) fn stem<'k>(&self, key: &'k str) -> &'k str {
        if self.field == Field::File { key.trim_end_matches(|it: char| it.is_ascii_digit()) } else { key }
    }

    pub(super) fn named_places(&self, keys: &[String]) -> Vec<usize> {
        let named = self.named.as_deref().map(key);
        (0..keys.len()).filter(|&place| Some(&keys[place]) == named.as_ref() && !keys[place].is_empty()).collect()
    }

    pub(super) fn insists_on_named(&self) -> bool {
        self.named.is_some() && !self.may_lack_named
    }

    pub(super) fn is_among(&self, keys: &[String]) -> bool {
        !self.named_places(keys).is_empty() || (!self.insists_on_named() && !self.candidates(keys).is_empty())
    }
}

/// So that "Customer ID", customer_id and CustomerId are one heading.
pub(super) fn key(heading: &str) -> String {
    let heading = composed(&cells::tidy(heading)).to_lowercase();
    let letters: String = heading.chars().filter(|character| character.is_alphanumeric()).collect();
    if letters.is_empty() { heading } else { letters }
}
