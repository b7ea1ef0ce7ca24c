//! The lines of a table that is saved as text.

use super::Line;
use super::cells::is_blank;

/// In the order in which they are tried on the header.
pub(super) const SEPARATORS: [u8; 4] = *b"\t,;|";
/// No text holds it. As a last line, it shows whether an unclosed quote has swallowed the rest of the table.
const END: &str = "\0";

pub(super) fn lines(text: &str, separator: u8) -> impl Iterator<Item = Line> {
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(separator).has_headers(false).flexible(true);
    let content = std::io::Read::chain(text.as_bytes(), std::io::Cursor::new(format!("\n{END}")));
    let records = reader.from_reader(content).into_records().map_while(Result::ok);
    records.filter(|record| record.iter().any(|cell| !is_blank(cell) && cell != END)).map(|record| {
        // A record's position is before the empty lines that lead up to it.
        let (start, line) = record.position().map_or((0, 0), |it| (it.byte() as usize, it.line() as usize));
        let number = line + text.bytes().skip(start).take_while(|&octet| octet == b'\n').count();
        Line { number, cells: record.iter().map(|cell| Ok(cell.into())).collect() }
    })
}

/// For the faults that would shift or swallow cells. `width` is the header's.
pub(super) fn check(line: Line, width: usize) -> Result<Line, (usize, &'static str)> {
    if line.cells.iter().flatten().any(|cell| cell.contains(END)) {
        Err((line.number, "a quote is not closed"))
    } else if line.cells.iter().flatten().skip(width).any(|cell| !is_blank(cell)) {
        Err((line.number, "there are more cells than the header has; put quotes around one that holds the separator"))
    } else {
        Ok(line)
    }
}
