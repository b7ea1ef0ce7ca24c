//! Enrolment and trial lists: tables with a header, as a spreadsheet or a script saves them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::text::read_text_file;

pub struct Trial {
    pub voiceprint: String,
    pub file: PathBuf,
    pub is_target: bool,
}

/// The files of each voiceprint, from the columns `voiceprint` and `file`.
pub fn read_enrolments(path: &Path) -> Result<BTreeMap<String, Vec<PathBuf>>> {
    let mut enrolments = BTreeMap::<_, Vec<_>>::new();
    for (_, [voiceprint, file]) in read_table(path, ["voiceprint", "file"])? {
        enrolments.entry(voiceprint).or_default().push(beside(path, &file));
    }
    Ok(enrolments)
}

/// From the columns `voiceprint`, `file` and `label`.
pub fn read_trials(path: &Path, enrolments: &BTreeMap<String, Vec<PathBuf>>) -> Result<Vec<Trial>> {
    let trial = |(line, [voiceprint, file, label]): (usize, [String; 3])| {
        ensure!(
            enrolments.contains_key(&voiceprint),
            "{}, line {line}: {voiceprint:?} is not in the enrolment list",
            path.display()
        );
        let is_target = match label.to_ascii_lowercase().as_str() {
            "target" => true,
            "nontarget" | "impostor" => false,
            _ => bail!("{}, line {line}: the label {label:?} is neither target nor nontarget", path.display()),
        };
        Ok(Trial { voiceprint, file: beside(path, &file), is_target })
    };
    read_table(path, ["voiceprint", "file", "label"])?.into_iter().map(trial).collect()
}

fn beside(list: &Path, file: &str) -> PathBuf {
    list.with_file_name("").join(file.replace('\\', "/"))
}

/// Each row's line number and its cells under `columns`. Whatever comes before the header is a title.
fn read_table<const N: usize>(path: &Path, columns: [&str; N]) -> Result<Vec<(usize, [String; N])>> {
    let text = read_text_file(path).with_context(|| format!("cannot read {}", path.display()))?;
    for delimiter in *b"\t,;|" {
        let mut reader = csv::ReaderBuilder::new();
        reader.delimiter(delimiter).has_headers(false).flexible(true).trim(csv::Trim::All);
        let mut rows = reader.from_reader(text.as_bytes()).into_records().map_while(Result::ok);
        let places_in = |row: csv::StringRecord| -> Option<Vec<usize>> {
            columns.iter().map(|name| row.iter().position(|cell| cell.eq_ignore_ascii_case(name))).collect()
        };
        let Some(places) = rows.find_map(places_in) else { continue };
        let cells = |row: csv::StringRecord| {
            let line = row.position().map_or(0, |position| position.line() as usize);
            let cells: [String; N] = std::array::from_fn(|column| row.get(places[column]).unwrap_or_default().into());
            match cells.iter().position(String::is_empty) {
                Some(column) => bail!("{}, line {line}: the column `{}` is empty", path.display(), columns[column]),
                None => Ok((line, cells)),
            }
        };
        return rows.filter(|row| row.iter().any(|cell| !cell.is_empty())).map(cells).collect();
    }
    bail!("{} has no header line with the columns {}", path.display(), columns.join(", "))
}
