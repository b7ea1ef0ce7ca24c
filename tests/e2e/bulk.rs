use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::*;

#[test]
fn a_manifest_from_a_spreadsheet_enrols_what_it_can_explains_the_rest_and_resumes() {
    let server = Server::start("");
    for (name, speaker, phrase) in [("a", "en", 0), ("b", "en", 1), ("other", "it", 2), ("c", "fr", 0), ("d", "fr", 1)]
    {
        fs::copy(prompt(speaker, phrase), server.path(name)).unwrap();
    }
    fs::write(server.path("page.wav"), "<html>").unwrap();
    let manifest =
        "\u{feff}Customers\r\nID;File\r\n007;a\r\n007;b\r\n007;other\r\n;\r\n=bad;page.wav\r\n08;c\r\n08;late\r\n";
    fs::write(server.path("list.csv"), manifest.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    server.must_exit(1, "bulk-enrol list.csv", "1 enrolled, 0 already enrolled, 2 refused; 4 files");
    let report = fs::read_to_string(server.path("enrolment-report.csv")).unwrap();
    for (file, reason) in
        [("other", "another person"), ("page.wav", "'=bad"), ("late", "cannot read"), ("\"c\"", "needs 5000 ms")]
    {
        assert!(report.lines().any(|line| line.contains(file) && line.contains(reason)), "{file}: {report}");
    }
    fs::rename(server.path("d"), server.path("late")).unwrap();
    server.must_exit(1, "bulk-enrol list.csv", "1 enrolled, 1 already enrolled, 1 refused");
    assert!(fs::read_to_string(server.path("enrolment-report.csv")).unwrap().starts_with(&report));
    for rounded in ["1E+11", "1,2E+11"] {
        fs::write(server.path("list.csv"), format!("id;file\n{rounded};a")).unwrap();
        server.must_exit(2, "bulk-enrol list.csv", "line 2: a spreadsheet has rounded");
    }
    server.must("voiceprint verify 007 @en2");
    server.must("voiceprint verify 08 @fr2");
}

#[test]
fn a_folder_of_calls_with_the_agent_on_one_side_needs_the_channel() {
    let server = Server::start("");
    fs::create_dir_all(server.path("calls/0042")).unwrap();
    for phrase in 0..2 {
        let call = server.path(&format!("calls/0042/{phrase}.wav"));
        run(Command::new("sox").arg("-M").args([prompt("it", phrase), prompt("en", phrase), call]), b"");
    }
    server.must_exit(1, "bulk-enrol calls", "1 refused");
    assert!(fs::read_to_string(server.path("enrolment-report.csv")).unwrap().contains("--channel"));
    assert_eq!(server.json("bulk-enrol calls --channel 2")["enrolled"], json!(1));
    server.must("voiceprint verify 0042 @en2");
}

#[test]
fn a_table_gives_each_caller_a_consent_and_each_file_a_channel_or_a_speaker() {
    let server = Server::start("");
    server.must("repository set default --require-consent true");
    server.must("consent opt-out gone");
    let sox = |how: &str, parts: &[(&str, usize)], name: &str| {
        let parts = parts.iter().map(|&(speaker, phrase)| prompt(speaker, phrase));
        run(Command::new("sox").args(["--combine", how]).args(parts).arg(server.path(name)), b"");
    };
    sox("merge", &[("it", 0), ("en", 0)], "Zoe\u{308} 1.wav");
    sox("merge", &[("en", 1), ("it", 1)], "Zoe\u{308} 2.wav");
    sox("concatenate", &[("ru", 0), ("ru", 1), ("fr", 0), ("fr", 1)], "call.wav");
    let table = b"Customer ID;File name;Consent;Channel;Speaker\r\nZo\xeb;Zo\xeb 1.wav;yes;right;\r\nZo\xeb;Zo\xeb 2.wav;;1;\r\n\
        fr;call.wav;yes;;2\r\nru;call.wav;no;;1\r\ngone;call.wav;yes;;1\r\nunasked;call.wav;;;1\r\n";
    fs::write(server.path("list.csv"), table).unwrap();
    server.must_exit(1, "bulk-enrol list.csv", "2 enrolled, 0 already enrolled, 3 refused");
    let report = fs::read_to_string(server.path("enrolment-report.csv")).unwrap();
    for (id, reason) in [("\"ru", "has not consented"), ("\"gone", "has opted out"), ("\"unasked", "has not given")] {
        assert!(report.lines().any(|line| line.starts_with(id) && line.contains(reason)), "{id}: {report}");
    }
    server.must("voiceprint verify Zoë @en2");
    server.must("voiceprint verify fr @fr2");
    assert_eq!(server.json("consent show fr")["note"], "listed in list.csv");
}
