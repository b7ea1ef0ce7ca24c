//! Finds a table's header line, and where it has each column.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, bail, ensure};

use super::columns::key;
use super::{Column, Field, Line, Row, cells};

/// Whatever comes before the header is a title, of at most so many lines.
const LONGEST_TITLE: usize = 1000;
/// As the name of an optional column, it has the column passed over.
const NONE: &str = "none";
/// A heading with one of these in it may say who has refused, so its column is not passed over unasked.
const OF_CONSENT: [&str; 6] = ["consent", "optin", "optedin", "optout", "optedout", "einwillig"];
const HEADINGS_TOLD: usize = 12;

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
    is_inferred: bool,
}

pub(super) struct Header {
    found: Vec<Found>,
    /// The places and headings of unread columns that seem to be about consent.
    about_consent: Vec<(usize, String)>,
}

impl Header {
    /// With notes on what was passed over. Only the `lines` below it can tell whether "speaker" is the identifier.
    pub fn of(columns: &[Column], heading: &Line, lines: &[Line]) -> Result<(Self, Vec<String>)> {
        let (header, mut notes) = Self::by_headings(columns, heading)?;
        let may_yield = columns.iter().any(|column| column.yields_to_speaker);
        let Some((id, speaker)) = header.rivals_for_id().filter(|_| may_yield) else { return Ok((header, notes)) };
        // A faulty line settles nothing, and is reported with its place when the table reads it.
        let rows: Vec<Row> = lines.iter().map(|line| header.row(line)).collect::<Result<_>>().unwrap_or_default();
        let speakers: Vec<&str> = rows.iter().flat_map(|row| row.all(Field::Speaker)).collect();
        let note = |taken: &str, other: &str| {
            format!("{taken:?} was taken for the id, and not {other:?}; --id-column names another")
        };
        if speakers.is_empty() {
            return Ok((header, notes));
        } else if !cells::name_people(&speakers) {
            notes.push(note(&id, &speaker));
            return Ok((header, notes));
        }
        ensure!(
            header.speaker_identifies(&rows),
            "each of the columns {id:?}, {speaker:?} could be the id; name one with --id-column"
        );
        let named = Some(speaker.clone());
        let yielded = |it: &Column| if it.yields_to_speaker { it.clone().named(&named) } else { it.clone() };
        let (header, mut notes) = Self::by_headings(&columns.iter().map(yielded).collect::<Vec<_>>(), heading)?;
        notes.push(note(&speaker, &id));
        Ok((header, notes))
    }

    /// The headings of an identifier that was inferred, and of a "speaker", which can be the identifier too.
    fn rivals_for_id(&self) -> Option<(String, String)> {
        let id = self.of_field(Field::Id).find(|found| found.is_inferred)?;
        let speaker = self.of_field(Field::Speaker).find(|found| !found.is_inferred && !found.is_named)?;
        Some((id.heading.clone(), speaker.heading.clone()))
    }

    /// It does beside a plain heading for the files, unless it would join people whom the other column keeps apart.
    fn speaker_identifies(&self, rows: &[Row]) -> bool {
        let mut ids = BTreeMap::new();
        self.of_field(Field::File).all(|found| !found.is_inferred)
            && rows.iter().all(|row| {
                let id = row.text(Field::Id);
                *ids.entry(row.text(Field::Speaker)).or_insert(id) == id
            })
    }

    fn by_headings(columns: &[Column], line: &Line) -> Result<(Self, Vec<String>)> {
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
