//! Tables with a header, as a spreadsheet or a script saves them.
//!
//! `delimited` and `workbook` give lines of cells, `header` finds the `columns` among them, and `cells` says what a cell
//! means. Whatever could be read in two ways is an error that names the place and the remedy.

mod cells;
mod columns;
mod delimited;
mod header;
mod manifest;
mod paths;
mod workbook;
mod writing;

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use voxverify_common::encodings::{Decoded, decode};
use voxverify_common::files::read_small_file;

pub use self::cells::{is_target, without_invisibles};
pub use self::columns::{Column, Field};
use self::header::{Header, HeaderSearch, headings_of};
pub use self::manifest::{Enrollee, ListedFile, Manifest, ManifestOptions};
pub use self::paths::FileFinder;
pub use self::writing::{csv_header, csv_line};

/// Its text, or why it cannot be taken for text. That matters only in a column that is read.
type Cell = Result<String, String>;

/// A line or row that is not blank.
struct Line {
    number: usize,
    cells: Vec<Cell>,
}

/// The sheet of a workbook that is asked for, and the option that names one.
#[derive(Clone, Copy)]
pub struct Sheet<'a> {
    pub name: Option<&'a str>,
    pub option: &'static str,
}

impl Sheet<'_> {
    /// For a list whose header is like no other's.
    pub const ANY: Self = Self { name: None, option: "" };
}

/// The cells of one line in the columns that were asked for.
pub struct Row {
    line: usize,
    values: Vec<(Field, String)>,
}

impl Row {
    /// Empty only for an optional column.
    pub fn text(&self, field: Field) -> &str {
        self.all(field).next().unwrap_or_default()
    }

    /// Only files can have several columns.
    pub fn all(&self, field: Field) -> impl Iterator<Item = &str> {
        self.values.iter().filter(move |(own, _)| *own == field).map(|(_, text)| text.as_str())
    }
}

pub struct Table {
    /// The start of a place in it, such as `list.csv, line`.
    origin: String,
    header: Header,
    pub rows: Vec<Row>,
    /// What was guessed, or passed over.
    pub notes: Vec<String>,
}

impl Table {
    pub fn open(path: &Path, columns: &[Column], sheet: Sheet<'_>) -> Result<Self> {
        let content = read_small_file(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::read(&path.display().to_string(), &content, columns, sheet)
    }

    /// `name` is for messages. The kind of file is known by its content.
    pub fn read(name: &str, content: &[u8], columns: &[Column], sheet: Sheet<'_>) -> Result<Self> {
        let unreadable = || format!("cannot read {name}");
        let mut search = HeaderSearch::new(columns);
        if workbook::is_workbook(content) {
            let mut found = Vec::new();
            for (title, lines) in workbook::sheets(content, sheet.name).with_context(unreadable)? {
                let mut lines = lines.into_iter();
                found.extend(search.in_lines(&mut lines).map(|heading| (title, heading, lines)));
            }
            if found.len() > 1 {
                let titles: Vec<String> = found.iter().map(|(title, ..)| format!("{title:?}")).collect();
                let remedy = if sheet.option.is_empty() {
                    "keep only one".into()
                } else {
                    format!("name one with {}", sheet.option)
                };
                bail!("{name} has such a table on each of the sheets {}; {remedy}", titles.join(", "));
            }
            let (title, heading, lines) = found.pop().with_context(|| search.failure(name))?;
            return Self::of_lines(format!("{name}, sheet {title:?}, row"), columns, heading, lines.map(Ok));
        }
        let Decoded { text, guessed_from } = decode(content).with_context(unreadable)?;
        let origin = format!("{name}, line");
        for separator in delimited::SEPARATORS {
            let mut lines = delimited::lines(&text, separator);
            let Some(heading) = search.in_lines(&mut lines) else { continue };
            let width = heading.cells.len();
            let mut table = Self::of_lines(origin, columns, heading, lines.map(|line| delimited::check(line, width)))?;
            let guess = |line| format!("{name} is not UTF-8 at line {line}, and was read as Windows-1252");
            table.notes.extend(guessed_from.map(guess));
            return Ok(table);
        }
        bail!(search.failure(name))
    }

    /// A faulty line comes with its number and its fault.
    fn of_lines(
        origin: String,
        columns: &[Column],
        heading: Line,
        lines: impl Iterator<Item = Result<Line, (usize, &'static str)>>,
    ) -> Result<Self> {
        let place = format!("{origin} {}", heading.number);
        let lines: Result<Vec<Line>, _> = lines.collect();
        let mut lines = lines.map_err(|(number, fault)| anyhow!("{origin} {number}: {fault}"))?;
        // Exports that were joined have their header again, perhaps after a byte-order mark.
        let headings = headings_of(&heading);
        lines.retain(|line| headings_of(line) != headings);
        let (header, notes) = Header::of(columns, &heading, &lines).context(place.clone())?;
        let notes = notes.into_iter().map(|note| format!("{place}: {note}")).collect();
        let row = |line: Line| header.row(&line).with_context(|| format!("{origin} {}", line.number));
        let rows = lines.into_iter().map(row).collect::<Result<_>>()?;
        Ok(Self { origin, header, rows, notes })
    }

    pub fn print_notes(&self) {
        self.notes.iter().for_each(|note| eprintln!("note: {note}"));
    }

    pub fn place(&self, row: &Row) -> String {
        format!("{} {}", self.origin, row.line)
    }

    /// As the file has them. There is none for an optional column that it lacks.
    pub fn headings(&self, field: Field) -> Vec<&str> {
        self.header.of_field(field).map(|found| found.heading.as_str()).collect()
    }

    /// Each row's channel, or speaker's number.
    ///
    /// Such a heading often means something else, as a channel of "phone" or "web" does. So a column that was not
    /// named, and is not of such numbers at all, is passed over with a note.
    pub fn numbers(&mut self, field: Field) -> Result<Vec<Option<usize>>> {
        let (read, rule): (fn(&str) -> Option<usize>, _) = match field {
            Field::Channel => (cells::channel, "a channel is left, right, or a number from 1"),
            _ => (cells::speaker, "a speaker is the caller's number among the file's voices, from 1 to 8"),
        };
        let filled = || self.rows.iter().filter(|row| !row.text(field).is_empty());
        let Some(misfit) = filled().find(|row| read(row.text(field)).is_none()) else {
            return Ok(self.rows.iter().map(|row| read(row.text(field))).collect());
        };
        let found = self.header.of_field(field).next().expect("a cell has a column");
        let texts: Vec<&str> = filled().map(|row| row.text(field)).collect();
        let is_other = match field {
            Field::Channel => texts.iter().all(|text| read(text).is_none()),
            _ => cells::name_people(&texts),
        };
        let fault =
            format!("{}: the column {:?} has {:?}, but {rule}", self.place(misfit), found.heading, misfit.text(field));
        ensure!(is_other && !found.is_named, "{fault}; {} none passes the column over", field.option());
        self.notes.push(format!("{fault}, so the column was passed over"));
        Ok(vec![None; self.rows.len()])
    }
}

#[cfg(test)]
mod tests;
