//! The rows of an .xlsx workbook, as its cells show them.

use std::io::{self, Cursor, Read};

use anyhow::{Context, Result, bail, ensure};
use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::cells::is_blank;
use super::{Cell, Line};

const ZIP: &[u8] = b"PK\x03\x04";
/// Of .xls, and of any workbook that has a password.
const COMPOUND_FILE: &[u8] = b"\xd0\xcf\x11\xe0";
/// In octets: of a workbook's parts once they are unpacked, and again of its cells, which may share their texts.
const LARGEST_CONTENT: usize = 256 << 20;
/// A spreadsheet keeps 15 digits of a number, and makes zeros of the rest.
const LEAST_ROUNDED: f64 = 1e15;

pub(super) fn is_workbook(content: &[u8]) -> bool {
    content.starts_with(ZIP) || content.starts_with(COMPOUND_FILE)
}

/// The one that is named, or else all that are visible. Each comes with its title.
pub(super) fn sheets(content: &[u8], named: Option<&str>) -> Result<Vec<(String, Vec<Line>)>> {
    ensure!(
        content.starts_with(ZIP),
        "it is an .xls workbook, or has a password; save it as .xlsx with none, or as CSV"
    );
    check_parts(content)?;
    let mut workbook = Xlsx::new(Cursor::new(content))?;
    let all: Vec<_> = workbook.sheets_metadata().iter().filter(|it| it.typ == SheetType::WorkSheet).cloned().collect();
    let is_meant = |sheet: &&calamine::Sheet| match named {
        Some(name) => sheet.name.trim().to_lowercase() == name.trim().to_lowercase(),
        None => sheet.visible == SheetVisible::Visible,
    };
    if let Some(name) = named.filter(|_| !all.iter().any(|sheet| is_meant(&sheet))) {
        let titles: Vec<String> = all.iter().map(|sheet| format!("{:?}", sheet.name)).collect();
        bail!("it has no sheet {name:?}; its sheets are {}", titles.join(", "));
    }
    let mut room = LARGEST_CONTENT;
    let read = |sheet: &calamine::Sheet| Ok((sheet.name.clone(), lines(&mut workbook, &sheet.name, &mut room)?));
    all.iter().filter(is_meant).map(read).collect()
}

/// The sizes that an archive declares may be false, so each part is unpacked and counted.
fn check_parts(content: &[u8]) -> Result<()> {
    let mut archive = zip::ZipArchive::new(Cursor::new(content)).context("it is damaged or cut short")?;
    ensure!(archive.index_for_name("xl/workbook.xml").is_some(), "it is no .xlsx workbook; save it as one, or as CSV");
    let mut room = LARGEST_CONTENT as u64;
    for place in 0..archive.len() {
        let size = io::copy(&mut archive.by_index(place)?.take(room + 1), &mut io::sink()).context("it is damaged")?;
        room = room.checked_sub(size).with_context(too_large)?;
    }
    Ok(())
}

fn too_large() -> String {
    format!("it holds more than {} MiB; split it, or save it as CSV", LARGEST_CONTENT >> 20)
}

fn lines(workbook: &mut Xlsx<Cursor<&[u8]>>, sheet: &str, room: &mut usize) -> Result<Vec<Line>> {
    let mut reader = workbook.worksheet_cells_reader(sheet)?;
    let mut lines: Vec<Line> = Vec::new();
    while let Some((found, style)) = reader.next_cell_with_style_id()? {
        let format = reader.styles().get(style).and_then(|it| it.number_format.as_ref());
        let cell = shown(found.get_value(), format.map_or("General", |it| &it.format_code));
        if cell.as_deref().is_ok_and(is_blank) {
            continue;
        }
        let (row, column) = found.get_position();
        let (number, column) = (row as usize + 1, column as usize);
        let line = match lines.last_mut() {
            Some(line) if line.number == number => line,
            _ => lines.push_mut(Line { number, cells: Vec::new() }),
        };
        let width = line.cells.len().max(column + 1);
        let (Ok(text) | Err(text)) = &cell;
        *room =
            room.checked_sub((width - line.cells.len()) * size_of::<Cell>() + text.len()).with_context(too_large)?;
        line.cells.resize(width, Ok(String::new()));
        line.cells[column] = cell;
    }
    Ok(lines)
}

fn shown(value: &DataRef<'_>, format: &str) -> Cell {
    match value {
        DataRef::Empty => Ok(String::new()),
        DataRef::String(text) => Ok(text.clone()),
        DataRef::SharedString(text) => Ok(text.to_string()),
        DataRef::Bool(flag) => Ok(flag.to_string()),
        DataRef::Int(whole) => number(*whole as f64, format),
        DataRef::Float(value) => number(*value, format),
        DataRef::Error(error) => Err(format!("has the error {error}")),
        _ => Err("has been made a date or a time; format the column as text, and enter it again".into()),
    }
}

/// An identifier must be what the person saw, so a format that changes more than the leading zeros is refused.
fn number(value: f64, format: &str) -> Cell {
    let mask = format.split(';').next().unwrap_or_default();
    let is_plain = ["", "general", "@", "#"].contains(&&*mask.to_lowercase()) || mask.contains("E+");
    if value.abs() >= LEAST_ROUNDED {
        Err("is a number of more than 15 digits, which a spreadsheet rounds; format the column as text, and enter it again".into())
    } else if is_plain {
        Ok(value.to_string())
    } else if mask.bytes().all(|it| it == b'0') && value.fract() == 0.0 {
        Ok(format!("{value:00$}", mask.len().min(255)))
    } else {
        Err(format!(
            "is the number {value}, shown in the format {mask:?}; enter it as text, so that it is clear which is meant"
        ))
    }
}
