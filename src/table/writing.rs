//! Writes tables that a spreadsheet can safely open.

/// The first line of a file. Its byte-order mark is how a spreadsheet knows UTF-8.
pub fn csv_header(headings: &[&str]) -> Vec<u8> {
    ["\u{feff}".as_bytes(), &csv_line(headings)].concat()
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

    #[test]
    fn no_cell_can_run_as_a_formula() {
        let line = csv_line(["=1+1", " @SUM(A1)", "-1+2", "\t=1", "+15555550123", "-0.25", "a;=1", "say \"x\""]);
        let expected =
            "\"'=1+1\",\"' @SUM(A1)\",\"'-1+2\",\"'\t=1\",\"'+15555550123\",\"-0.25\",\"a;=1\",\"say \"\"x\"\"\"\r\n";
        assert_eq!(String::from_utf8(line).unwrap(), expected);
    }
}
