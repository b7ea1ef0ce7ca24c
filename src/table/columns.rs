//! The columns that a table is read for, the headings that they go by, and where a header has them.

use anyhow::{Result, anyhow, bail, ensure};

use super::{LONGEST_TITLE, Line, Row, cells};
use crate::store::composed;

/// As the name of an optional column, it has the column passed over.
const NONE: &str = "none";
/// A heading with one of these in it may say who has refused, so its column is not passed over unasked.
const OF_CONSENT: [&str; 6] = ["consent", "optin", "optedin", "optout", "optedout", "einwillig"];
const HEADINGS_TOLD: usize = 12;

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
    field: Field,
    /// Each outranks those after it, and the usual headings. The first is its name in messages.
    own_headings: &'static [&'static str],
    is_optional: bool,
    /// The heading that the user gave.
    named: Option<String>,
    /// Whether the table may lack that, because the option is for several tables.
    may_lack_named: bool,
}

impl Column {
    pub fn required(field: Field, own_headings: &'static [&'static str]) -> Self {
        Self { field, own_headings, is_optional: false, named: None, may_lack_named: false }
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

    /// The places of the headings that it goes by, in ranks. No rank is empty.
    fn candidates(&self, keys: &[String]) -> Vec<Vec<usize>> {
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
    fn stem<'k>(&self, key: &'k str) -> &'k str {
        if self.field == Field::File { key.trim_end_matches(|it: char| it.is_ascii_digit()) } else { key }
    }

    fn named_places(&self, keys: &[String]) -> Vec<usize> {
        let named = self.named.as_deref().map(key);
        (0..keys.len()).filter(|&place| Some(&keys[place]) == named.as_ref() && !keys[place].is_empty()).collect()
    }

    fn insists_on_named(&self) -> bool {
        self.named.is_some() && !self.may_lack_named
    }

    fn is_among(&self, keys: &[String]) -> bool {
        !self.named_places(keys).is_empty() || (!self.insists_on_named() && !self.candidates(keys).is_empty())
    }
}

/// So that "Customer ID", customer_id and CustomerId are one heading.
fn key(heading: &str) -> String {
    let heading = composed(&cells::tidy(heading)).to_lowercase();
    let letters: String = heading.chars().filter(|character| character.is_alphanumeric()).collect();
    if letters.is_empty() { heading } else { letters }
}

pub(super) fn headings_of(line: &Line) -> Vec<String> {
    line.cells.iter().map(|cell| cells::tidy(cell.as_deref().unwrap_or_default())).collect()
}

fn listed<'a>(headings: impl IntoIterator<Item = &'a String>) -> String {
    let quoted = headings.into_iter().filter(|it| !it.is_empty()).take(HEADINGS_TOLD).map(|it| format!("{it:.40?}"));
    quoted.collect::<Vec<_>>().join(", ")
}

/// Looks for the first line that has every required column, and remembers the one that came nearest.
pub(super) struct HeaderSearch<'a> {
    required: Vec<&'a Column>,
    /// How many of those it has, and how many cells.
    nearest: Option<((usize, usize), Line)>,
}

impl<'a> HeaderSearch<'a> {
    pub fn new(columns: &'a [Column]) -> Self {
        Self { required: columns.iter().filter(|column| !column.is_optional).collect(), nearest: None }
    }

    /// Leaves the lines after it.
    pub fn in_lines(&mut self, lines: &mut impl Iterator<Item = Line>) -> Option<Line> {
        for line in lines.take(LONGEST_TITLE + 1) {
            let keys: Vec<String> = headings_of(&line).iter().map(|heading| key(heading)).collect();
            let found = self.required.iter().filter(|column| column.is_among(&keys)).count();
            let likeness = (found, keys.iter().filter(|key| !key.is_empty()).count());
            if found == self.required.len() {
                return Some(line);
            } else if self.nearest.as_ref().is_none_or(|(best, _)| likeness > *best) {
                self.nearest = Some((likeness, line));
            }
        }
        None
    }

    pub fn failure(&self, table: &str) -> String {
        let name = |column: &&Column| column.named.clone().unwrap_or_else(|| column.own_headings[0].into());
        let names: Vec<String> = self.required.iter().map(name).collect();
        let fault = format!("{table} has no header line with the columns {}", names.join(", "));
        let Some((_, line)) = &self.nearest else { return format!("{fault}; it is empty") };
        let headings = headings_of(line);
        let keys: Vec<String> = headings.iter().map(|heading| key(heading)).collect();
        let lacking = self.required.iter().filter(|column| !column.is_among(&keys));
        let options: Vec<&str> = lacking.map(|column| column.field.option()).filter(|it| !it.is_empty()).collect();
        let remedy = if options.is_empty() { String::new() } else { format!(", or give {}", options.join(" and ")) };
        format!("{fault}; line {} has {}. Add such a header{remedy}", line.number, listed(&headings))
    }
}

/// One column of the file that is read.
pub(super) struct Found {
    field: Field,
    place: usize,
    pub heading: String,
    is_optional: bool,
    pub is_named: bool,
    /// Whether it was found under a usual heading, and not under the column's own or a named one.
    pub is_inferred: bool,
}

pub(super) struct Header {
    found: Vec<Found>,
    /// The places and headings of unread columns that seem to be about consent.
    about_consent: Vec<(usize, String)>,
}

impl Header {
    /// With notes on what was passed over.
    pub fn of(columns: &[Column], line: &Line) -> Result<(Self, Vec<String>)> {
        let headings = headings_of(line);
        let mut keys: Vec<String> = headings.iter().map(|heading| key(heading)).collect();
        let told = |places: &[usize]| listed(places.iter().map(|&place| &headings[place]));
        let mut header = Vec::new();
        let mut notes = Vec::new();
        let mut about_consent = Vec::new();
        // What the user has named is taken first, so that no other column can claim it.
        let mut columns: Vec<&Column> = columns.iter().collect();
        columns.sort_by_key(|column| column.named_places(&keys).is_empty());
        for column in columns {
            let (name, option) = (column.own_headings[0], column.field.option());
            let mut places = column.named_places(&keys);
            let is_named = !places.is_empty();
            match column.named.as_deref().filter(|_| !is_named) {
                Some(NONE) if column.is_optional => continue,
                Some(named) if column.insists_on_named() => {
                    bail!("there is no column {named:?}; the headings are {}", listed(&headings))
                }
                Some(named) => notes.push(format!("there is no column {named:?}, so the usual headings were tried")),
                None => {}
            }
            if !is_named {
                let mut ranks = column.candidates(&keys).into_iter();
                places = ranks.next().unwrap_or_default();
                let others: Vec<usize> = ranks.flatten().filter(|&place| keys[place] != "speaker").collect();
                if !others.is_empty() && !option.is_empty() {
                    let (taken, others) = (told(&places), told(&others));
                    notes.push(format!("{taken} was taken for the {name}, and not {others}; {option} names another"));
                }
            }
            let is_one = |pair: &[usize]| {
                column.field == Field::File && column.stem(&keys[pair[0]]) == column.stem(&keys[pair[1]])
            };
            if !places.windows(2).all(is_one) {
                let are_alike = places.windows(2).all(|pair| keys[pair[0]] == keys[pair[1]]);
                let remedy = if are_alike || option.is_empty() {
                    "rename one".into()
                } else {
                    format!("name one with {option}")
                };
                bail!("each of the columns {} could be the {name}; {remedy}", told(&places));
            }
            ensure!(
                column.is_optional || !places.is_empty(),
                "no column is left for the {name}; name one with {option}"
            );
            if column.field == Field::Consent && !is_named {
                let seems =
                    |place: &usize| !places.contains(place) && OF_CONSENT.iter().any(|it| keys[*place].contains(it));
                about_consent.extend((0..keys.len()).filter(seems).map(|place| (place, headings[place].clone())));
            }
            for place in places {
                let key = std::mem::take(&mut keys[place]);
                let is_inferred = !is_named && !column.own_headings.contains(&column.stem(&key));
                let Column { field, is_optional, .. } = *column;
                header.push(Found {
                    field,
                    place,
                    heading: headings[place].clone(),
                    is_optional,
                    is_named,
                    is_inferred,
                });
            }
        }
        Ok((Self { found: header, about_consent }, notes))
    }

    pub fn of_field(&self, field: Field) -> impl Iterator<Item = &Found> {
        self.found.iter().filter(move |found| found.field == field)
    }

    pub fn row(&self, line: &Line) -> Result<Row> {
        for (place, heading) in &self.about_consent {
            let cell = line.cells.get(*place).and_then(|cell| cell.as_deref().ok()).unwrap_or_default();
            ensure!(
                cells::consent(heading, &cells::tidy(cell)).is_none(),
                "the column {heading:?} could say who has consented; name it with --consent-column, or give that option none"
            );
        }
        let mut values = Vec::with_capacity(self.found.len());
        for Found { field, place, heading, .. } in &self.found {
            let in_column = |fault: &str| anyhow!("the column `{heading}` {fault}");
            let cell = line.cells.get(*place).map_or(Ok(""), |cell| cell.as_deref());
            let text = cells::tidy(cell.map_err(|fault| in_column(fault))?);
            if let Some(fault) = cells::fault(&text) {
                return Err(in_column(&fault));
            } else if *field == Field::Id && cells::is_rounded(&text) {
                bail!("a spreadsheet has rounded the identifier to {text}; save the column as text");
            }
            values.extend((!text.is_empty()).then_some((*field, text)));
        }
        let is_lacking = |found: &&Found| !found.is_optional && values.iter().all(|(field, _)| *field != found.field);
        match self.found.iter().find(is_lacking) {
            Some(found) => bail!("the column `{}` is empty", found.heading),
            None => Ok(Row { line: line.number, values }),
        }
    }
}
