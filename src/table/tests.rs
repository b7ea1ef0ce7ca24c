use std::io::{Cursor, Write};

use proptest::prelude::*;

use super::*;

/// A line for each file: its voiceprint, its path, and whichever of consent, channel and speaker it has.
fn read_with(options: &str, content: impl AsRef<[u8]>) -> Result<(String, Vec<String>), String> {
    let options = serde_json::from_str(options).unwrap();
    let manifest = Manifest::read("list", content.as_ref(), &options).map_err(|error| format!("{error:#}"))?;
    let lines = manifest.voiceprints.iter().flat_map(|Enrollee { id, consent, files }| {
        files.iter().map(move |ListedFile { path, channel, speaker }| {
            let consent = consent.map(|it| format!(" consent={it}"));
            let more =
                [consent, channel.map(|it| format!(" channel={it}")), speaker.map(|it| format!(" speaker={it}"))];
            format!("{id}: {}{}", path.display(), more.into_iter().flatten().collect::<String>())
        })
    });
    Ok((lines.collect::<Vec<_>>().join("\n"), manifest.notes))
}

#[track_caller]
fn read(content: impl AsRef<[u8]>) -> String {
    read_with("{}", content).unwrap().0
}

#[track_caller]
fn assert_refused(content: impl AsRef<[u8]>, fault: &str) {
    let error = read_with("{}", content).unwrap_err();
    assert!(error.contains(fault), "{error}");
}

/// Each sheet is a title and rows with `|` between their cells. `7@2` is the number 7 in the style 2.
fn workbook(sheets: &[(&str, &[&str])]) -> Vec<u8> {
    const MAIN: &str = r#"xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main""#;
    const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let cell = |cell: &str| match cell.split_once('@') {
        Some((number, style)) => format!(r#"<c s="{style}"><v>{number}</v></c>"#),
        None => format!(r#"<c t="inlineStr"><is><t>{cell}</t></is></c>"#),
    };
    let row = |row: &&str| format!("<row>{}</row>", row.split('|').map(cell).collect::<String>());
    let mut parts = Vec::new();
    let (mut titles, mut relations) = (String::new(), String::new());
    for (number, (title, rows)) in (1..).zip(sheets) {
        let state = if *title == "Hidden" { "hidden" } else { "visible" };
        titles += &format!(r#"<sheet name="{title}" sheetId="{number}" state="{state}" r:id="s{number}"/>"#);
        relations +=
            &format!(r#"<Relationship Id="s{number}" Type="{RELATIONS}/worksheet" Target="worksheets/{number}.xml"/>"#);
        let rows: String = rows.iter().map(row).collect();
        parts.push((
            format!("xl/worksheets/{number}.xml"),
            format!("<worksheet {MAIN}><sheetData>{rows}</sheetData></worksheet>"),
        ));
    }
    let formats =
        r#"<numFmts><numFmt numFmtId="164" formatCode="00000"/><numFmt numFmtId="165" formatCode="00\-00"/></numFmts>"#;
    let styles: String = [0, 164, 165, 14].iter().map(|format| format!(r#"<xf numFmtId="{format}"/>"#)).collect();
    let root = format!(r#"<Relationship Id="w" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/>"#);
    parts.extend([
        ("_rels/.rels".into(), format!("<Relationships>{root}</Relationships>")),
        (
            "xl/workbook.xml".into(),
            format!(r#"<workbook {MAIN} xmlns:r="{RELATIONS}"><sheets>{titles}</sheets></workbook>"#),
        ),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{relations}</Relationships>")),
        ("xl/styles.xml".into(), format!("<styleSheet {MAIN}>{formats}<cellXfs>{styles}</cellXfs></styleSheet>")),
    ]);
    archive(parts.into_iter().map(|(name, content)| (name, content.into_bytes())))
}

fn archive(parts: impl IntoIterator<Item = (String, Vec<u8>)>) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in parts {
        archive.start_file(name, zip::write::SimpleFileOptions::default().compression_level(Some(1))).unwrap();
        archive.write_all(&content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn a_table_reads_alike_however_it_was_saved() {
    let utf16: Vec<u8> = "\u{feff}ID\tFile\r\n007\té, 1.wav\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let saved = [
        "id,file\n007,\"é, 1.wav\"".as_bytes(),
        "\u{feff}sep=;\r\nCustomers, 2026;;\r\n\r\nNote;FILE ; Voiceprint\r\n;;\r\nx;é, 1.wav;=\"007\"\r\n".as_bytes(),
        &utf16,
        b"Customer ID;File name\r\n007;\xe9, 1.wav\r\n",
        "speaker_id|path\n'007|é, 1.wav\nspeaker_id|path\n007|é, 1.wav".as_bytes(),
        "\u{200e}speaker;audio\n\u{200e}00\u{200b}7\u{202c}\u{a0};é,\u{a0}1.wav".as_bytes(),
        &workbook(&[
            ("Notes", &["Read me"]),
            ("Hidden", &["id|file", "1|old"]),
            ("List", &["Title", "id|file|On", "007|é, 1.wav|45000@3"]),
        ]),
    ];
    for content in saved {
        assert_eq!(read(content), "007: é, 1.wav");
    }
}

#[test]
fn a_fault_is_named_with_its_line() {
    for (content, fault) in [
        (&b"id,file\n\n\n1,\n"[..], "line 4: the column `file` is empty"),
        (b"id,file\n1,a,b.wav", "line 2: there are more cells"),
        (b"id,file\n1,\"a\n2,b\n", "line 2: a quote is not closed"),
        (b"id,file\n1,\"a\nb\"\n", "line 2: the column `file` holds a line break"),
        (b"id,file,note\n1,a,\"big\n2,b,c", "line 2: a quote is not closed"),
        (b"id,file\n1,\xc8\xe2\xe0\xed", "line 2 is not UTF-8"),
        (b"id,file\nAnn\tLee,a", "line 2: the column `id` holds a tab"),
        (b"id,file\n1.2E+11,a", "line 2: a spreadsheet has rounded"),
        (b"id,file\n#N/A,a", "line 2: the column `id` has the error #N/A"),
        (b"1,a.wav", "no header line with the columns id, file"),
        (b"Title\nNr;File\n1;a", "line 2 has \"Nr\", \"File\". Add such a header, or give --id-column"),
        (b"", "it is empty"),
        (b"id,file", "has no audio files"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "an .xls workbook"),
    ] {
        assert_refused(content, fault);
    }
}

#[test]
fn an_ambiguous_table_says_why_and_an_option_settles_it() {
    for (content, fault, option, expected) in [
        (
            "Customer ID,Account,file\n1,2,a",
            "\"Customer ID\", \"Account\" could be the id",
            r#"{"id_column": "account"}"#,
            "2: a",
        ),
        ("id,Recording,File name\n1,a,b", "name one with --file-column", r#"{"file_column": "File Name"}"#, "1: b"),
        (
            "Customer,speaker,file\n1,Ann,a\n2,Ann,b",
            "\"Customer\", \"speaker\" could be",
            r#"{"id_column": "speaker"}"#,
            "Ann: a\nAnn: b",
        ),
        (
            "id,file,Opted out\n1,a,yes",
            "line 2: the column \"Opted out\" could say",
            r#"{"consent_column": "opted out"}"#,
            "1: a consent=false",
        ),
        ("id,file,Marketing consent\n1,a,N", "could say who has consented", r#"{"consent_column": "none"}"#, "1: a"),
        ("id,file,consent\n1,a,maybe", "line 2: the consent \"maybe\"", r#"{"consent_column": "none"}"#, "1: a"),
        (
            "id,file,channel\n1,a,1\n1,b,0",
            "line 3: the column \"channel\" has \"0\"",
            r#"{"channel_column": "none"}"#,
            "1: a\n1: b",
        ),
    ] {
        assert_refused(content, fault);
        assert_eq!(read_with(option, content).unwrap().0, expected);
    }
    assert_refused("id,id,file\n1,2,a", "could be the id; rename one");
    assert_refused("id,file,consent\n1,a,yes\n1,b,no", "line 3: an earlier line says otherwise");
    assert!(read_with(r#"{"channel_column": "Side"}"#, "id,file\n1,a").unwrap_err().contains("no column \"Side\""));
}

#[test]
fn a_column_of_speakers_is_the_identifier_unless_it_numbers_voices() {
    for (content, expected, note) in [
        ("speaker,file,account\nann,a,Acme\nbo,b,Acme", "ann: a\nbo: b", "\"speaker\" was taken for the id"),
        ("speaker,file,account,speaker no\nann,a,Acme,2", "ann: a speaker=2", "\"speaker\" was taken for the id"),
        ("speaker,file,account\n2,a,Acme", "Acme: a speaker=2", "\"account\" was taken for the id"),
    ] {
        let (lines, notes) = read_with("{}", content).unwrap();
        assert!(lines == expected && notes.len() == 1 && notes[0].contains(note), "{lines} {notes:?}");
    }
    assert_refused("speaker,file,account\nann,a,1.2E+11\nann,b,1.2E+11", "line 2: a spreadsheet has rounded");
    assert_refused("speaker,file,account\nann,a,Acme\n,b,Acme", "line 3: the column `speaker` is empty");
}

#[test]
fn exports_that_were_joined_are_one_table() {
    let export = |row| format!("\u{feff}id,file,Consent (Y/N),Consent date\r\n{row},2026-03-01\r\n");
    assert_eq!(read(export("1,a,Y") + &export("2,b,N")), "1: a consent=true\n2: b consent=false");
}

#[test]
fn every_column_of_files_is_read() {
    assert_eq!(read("id,file,file\n1,a,b\n2,,c"), "1: a\n1: b\n2: c");
    assert_eq!(read("id,File 1,File 2,file.3\n1,a,b,c"), "1: a\n1: b\n1: c");
}

#[test]
fn consent_channel_and_speaker_are_read_and_whatever_is_guessed_has_a_note() {
    assert_eq!(
        read("id,file,Consent given,Channel,Speaker\n1,a,Yes,right,\n1,b,,1.0,2\n2,c,opted-out,,"),
        "1: a consent=true channel=2\n1: b consent=true channel=1 speaker=2\n2: c consent=false"
    );
    for (content, note) in [
        (&b"id,file,channel\n1,a,phone"[..], "has \"phone\", but a channel is"),
        (b"id,file,speaker\n1,a,1\n1,a,4711", "so the column was passed over"),
        (b"id,file,consent\n1,a,2026-03-01", "says neither yes nor no, and was passed over"),
        (b"id,Customer ID,file\n1,2,a", "\"id\" was taken for the id, and not \"Customer ID\""),
        (b"id,file,note\n1,a,caf\xe9", "read as Windows-1252"),
    ] {
        let (lines, notes) = read_with("{}", content).unwrap();
        assert!(lines == "1: a" && notes.len() == 1 && notes[0].contains(note), "{lines} {notes:?}");
    }
}

#[test]
fn a_consent_is_read_in_whatever_format_a_spreadsheet_saved_its_number() {
    for (yes, no) in [("1E+00", "0E+00"), ("1,00E+00", "0,00E+00"), ("1.00", "0.00"), ("1.0", "-1.0")] {
        let content = format!("id;file;consent\n1;a;{yes}\n2;b;{no}");
        assert_eq!(read(content), "1: a consent=true\n2: b consent=false");
    }
    assert_refused("id,file,consent\n1,a,0E+00\n2,b,2026-03-01", "line 3: the consent");
    assert_refused("id,file,Opted out\n1,a,1E+00", "could say who has consented");
}

#[test]
fn a_number_in_a_workbook_is_what_its_cell_shows_or_is_refused() {
    let with_id = |id: &str| workbook(&[("List", &["id|file", &format!("{id}|a")])]);
    assert_eq!(
        ["42@0", "42@1", "1.23456789012E11@0"].map(|id| read(with_id(id))),
        ["42: a", "00042: a", "123456789012: a"]
    );
    assert_refused(with_id("4111111111111110@0"), "sheet \"List\", row 2: the column `id` is a number of more than 15");
    assert_refused(with_id("1234@2"), "is the number 1234, shown in the format");
    assert_refused(with_id("45000@3"), "has been made a date");
}

#[test]
fn a_workbook_with_two_tables_needs_its_sheet_named() {
    let both = workbook(&[("May", &["id|file", "1|a"]), ("June", &["id|file", "2|b"])]);
    assert_refused(&both, "each of the sheets \"May\", \"June\"; name one with --sheet");
    assert_eq!(read_with(r#"{"sheet": "june"}"#, &both).unwrap().0, "2: b");
    assert!(read_with(r#"{"sheet": "July"}"#, &both).unwrap_err().contains("its sheets are \"May\", \"June\""));
}

#[test]
fn an_archive_that_is_no_workbook_or_unfolds_too_far_is_refused() {
    assert_refused(archive([("content.xml".into(), Vec::new())]), "it is no .xlsx workbook");
    assert_refused(archive([("xl/workbook.xml".into(), vec![b' '; 257 << 20])]), "more than 256 MiB");
    assert_refused(&workbook(&[("List", &["id|file"])])[..200], "damaged or cut short");
}

#[test]
fn labels_are_read_in_their_usual_words_and_a_heading_can_reverse_them() {
    let all = |heading, labels: [&str; 4]| labels.map(|label| is_target(heading, label));
    assert_eq!(all("label", ["1", "Genuine", "TRUE", "target"]), [Some(true); 4]);
    assert_eq!(all("label", ["0", "impostor", "-1", "Non-target"]), [Some(false); 4]);
    assert_eq!(all("label", ["1E+00", "0,00E+00", "-1.0e+00", "1E+01"]), [Some(true), Some(false), Some(false), None]);
    assert_eq!(all("Is impostor", ["1", "no", "genuine", "2"]), [Some(false), Some(true), Some(true), None]);
    for heading in ["target/nontarget", "Label (1=genuine, 0=impostor)", "impostor = 0, genuine = 1", "Simple label 2"]
    {
        assert_eq!(is_target(heading, "1"), Some(true), "{heading}");
    }
    for heading in ["Different", "non-target", "0 = genuine, 1 = impostor", "Genuine (0) or impostor (1)"] {
        assert_eq!(is_target(heading, "1"), Some(false), "{heading}");
    }
}

#[test]
fn a_file_is_found_under_another_spelling_only_if_that_is_the_one_like_it() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    std::fs::create_dir(at("Zoe\u{308}")).unwrap();
    for name in ["Zoe\u{308}/Jose\u{301}.WAV", "a.wav", "A.wav"] {
        std::fs::write(at(name), "").unwrap();
    }
    let mut finder = FileFinder::default();
    let found = ["Zoë\\José.wav", "A.wav", "a.WAV"].map(|name| finder.beside(&at("list.csv"), name));
    assert_eq!(found, ["Zoe\u{308}/Jose\u{301}.WAV", "A.wav", "a.WAV"].map(at));
}

proptest! {
    #![proptest_config(voxverify_testing::seeded(500))]

    #[test]
    fn no_text_gives_an_identifier_that_is_padded_or_holds_a_control_character(
        rows in "[a7,;\"'= \t\r\n\u{a0}\u{200e}\u{200d}]{0,40}",
    ) {
        let manifest = Manifest::read("list", format!("id,file\n{rows}").as_bytes(), &ManifestOptions::default());
        for Enrollee { id, .. } in manifest.into_iter().flat_map(|it| it.voiceprints) {
            let is_clean = id.trim() == id && !id.contains(|it: char| it.is_control() || it == '\u{200e}');
            prop_assert!(is_clean && !id.is_empty(), "{id:?}");
        }
    }
}
