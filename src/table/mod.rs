//! Tables with a header, as a spreadsheet or a script saves them, and as a spreadsheet can safely open them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use voxverify_common::files::read_text_file;

/// No text file holds it. As a last line, it shows whether an unclosed quote has swallowed the rest of the table.
const END: &str = "\0";

/// A path in a list is relative to the list, and may come from Windows.
pub fn beside(list: &Path, file: &str) -> PathBuf {
    list.with_file_name("").join(file.replace('\\', "/"))
}

/// Each row's line number and its cells, as text. A column goes by any of its names, in any case. Whatever comes
/// before the header is a title.
pub fn read_table<const N: usize>(path: &Path, columns: [&[&str]; N]) -> Result<Vec<(usize, [String; N])>> {
    let text = read_text_file(path).with_context(|| format!("cannot read {}", path.display()))?;
    let text = format!("{text}\n{END}");
    for delimiter in *b"\t,;|" {
        let mut reader = csv::ReaderBuilder::new();
        reader.delimiter(delimiter).has_headers(false).flexible(true);
        let mut rows = reader.from_reader(text.as_bytes()).into_records().map_while(Result::ok);
        let header = |row: csv::StringRecord| -> Option<(Vec<usize>, usize)> {
            let place = |names: &&[&str]| {
                names.iter().find_map(|name| row.iter().position(|cell| tidy(cell).eq_ignore_ascii_case(name)))
            };
            Some((columns.iter().map(place).collect::<Option<_>>()?, row.len()))
        };
        let Some((places, width)) = rows.find_map(header) else { continue };
        let cells = |row: csv::StringRecord| {
            // A row's position is before the empty lines that lead up to it.
            let start = row.position().map_or(0, |position| position.byte() as usize);
            let line = row.position().map_or(0, |it| it.line() as usize)
                + text[start..].bytes().take_while(|&it| it == b'\n').count();
            let cells: [String; N] =
                std::array::from_fn(|column| tidy(row.get(places[column]).unwrap_or_default()).into());
            if row.iter().skip(width).any(|cell| !tidy(cell).is_empty()) {
                bail!(
                    "{}, line {line}: there are more cells than the header has; put quotes around one that holds the separator",
                    path.display()
                );
            }
            match cells.iter().position(|cell| cell.is_empty() || cell.contains('\n')) {
                Some(column) => bail!(
                    "{}, line {line}: the column `{}` is empty, or has an unclosed quote",
                    path.display(),
                    columns[column][0]
                ),
                None if row.iter().any(|cell| cell.contains(END)) => {
                    bail!("{}, line {line}: a quote is not closed", path.display())
                }
                None => Ok((line, cells)),
            }
        };
        return rows.filter(|row| row.iter().any(|cell| !tidy(cell).is_empty() && cell != END)).map(cells).collect();
    }
    bail!("{} has no header line with the columns {}", path.display(), columns.map(|names| names[0]).join(", "))
}

/// Also takes off the quotes that follow a space, and the `="007"` with which a spreadsheet keeps zeros.
fn tidy(cell: &str) -> &str {
    let cell = cell.trim();
    cell.strip_prefix('=')
        .unwrap_or(cell)
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
        .map_or(cell, str::trim)
}

/// One line of CSV. A cell that a spreadsheet would run as a formula gets an apostrophe in front; a number is none.
pub fn csv_line<Cell: AsRef<str>>(cells: impl IntoIterator<Item = Cell>) -> Vec<u8> {
    let defused = |cell: &str| {
        let is_number = cell
            .strip_prefix('-')
            .is_some_and(|digits| digits.parse::<f64>().is_ok() && digits.starts_with(|it: char| it.is_ascii_digit()));
        let runs = cell.starts_with(['\t', '\r', '\n'])
            || cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        if runs && !is_number { format!("'{cell}") } else { cell.into() }
    };
    // Every cell is quoted, so that one with a semicolon stays whole where that is the separator.
    let mut writer = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    writer.write_record(cells.into_iter().map(|cell| defused(cell.as_ref()))).expect("writing to memory cannot fail");
    writer.into_inner().expect("writing to memory cannot fail")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content: impl AsRef<[u8]>) -> Result<Vec<[String; 2]>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        let rows = read_table(file.path(), [&["id", "voiceprint"], &["file"]]).map_err(|error| format!("{error:#}"))?;
        Ok(rows.into_iter().map(|(_, cells)| cells).collect())
    }

    #[test]
    fn a_table_reads_alike_however_it_was_saved() {
        let utf16: Vec<u8> =
            "\u{feff}ID\tFile\r\n007\té, 1.wav\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let saved = [
            "id,file\n007,\"é, 1.wav\"".as_bytes(),
            "\u{feff}sep=;\r\nCustomers, 2026;;\r\n\r\nNote;FILE ; Voiceprint\r\n;;\r\nx;é, 1.wav;=\"007\"\r\n"
                .as_bytes(),
            &utf16,
        ];
        for content in saved {
            assert_eq!(read(content), Ok(vec![["007".into(), "é, 1.wav".into()]]));
        }
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (content, fault) in [
            (&b"id,file\n\n\n1,\n"[..], "line 4: the column `file` is empty"),
            (b"id,file\n1,a,b.wav", "line 2: there are more cells"),
            (b"id,file\n1,\"a\n2,b\n", "line 2: the column `file`"),
            (b"id,file,note\n1,a,\"big\n2,b,c", "line 2: a quote is not closed"),
            (b"id,file\n1,caf\xe9", "line 2 is not UTF-8"),
            (b"1,a.wav", "no header line with the columns id, file"),
        ] {
            assert!(read(content).unwrap_err().contains(fault), "{fault}");
        }
    }

    #[test]
    fn no_cell_can_run_as_a_formula() {
        let line = csv_line(["=1+1", " @SUM(A1)", "-1+2", "\t=1", "+15555550123", "-0.25", "a;=1", "say \"x\""]);
        let expected =
            "\"'=1+1\",\"' @SUM(A1)\",\"'-1+2\",\"'\t=1\",\"'+15555550123\",\"-0.25\",\"a;=1\",\"say \"\"x\"\"\"\r\n";
        assert_eq!(String::from_utf8(line).unwrap(), expected);
    }
}
