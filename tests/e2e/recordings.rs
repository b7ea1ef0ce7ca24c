//! Enrolling and verifying from recorded calls.

use std::fs;

use serde_json::{Value, json};

use crate::support::audio::convert;
use crate::support::pipe::Pipe;
use crate::support::web::get;
use crate::support::*;

/// The agent speaks first. Each has two turns of 4 s.
fn call_between(agent: &str, customer: &str) -> Vec<i16> {
    let turns = [(agent, 3), (customer, 0), (agent, 4), (customer, 1)];
    turns.map(|(speaker, phrase)| voice(speaker, phrase)[..32_000].to_vec()).concat()
}

fn enrol(server: &Server, id: &str, query: &str, file: &[u8]) -> (u16, Value) {
    server.api(&format!("POST /repositories/bank/voiceprints/{id}/enrolments{query}"), file)
}

#[track_caller]
fn assert_is_only(server: &Server, id: &str, own: &str, other: &str) {
    server.must(&format!("voiceprint verify -r bank {id} @{own}2"));
    server.must_exit(1, &format!("voiceprint verify -r bank {id} @{other}2"), "rejected");
}

fn seconds_left_out(file: &Value, reason: &str) -> f64 {
    let entry = file["left_out"].as_array().unwrap().iter().find(|it| it["reason"] == reason);
    entry.unwrap_or_else(|| panic!("no {reason:?} in {file}"))["seconds"].as_f64().unwrap()
}

#[test]
fn a_mono_call_is_refused_with_its_turns_until_the_request_says_whose_voice_to_take() {
    let server = Server::start("").allowing_replays();
    let call = convert(&call_between("fr", "en"), "-t wav");
    let (status, refusal) = enrol(&server, "a", "", &call);
    assert!(status == 422 && refusal["error"].as_str().unwrap().contains("speaker 2 at "), "{refusal}");
    let speakers = refusal["files"][0]["speakers"].as_array().unwrap();
    let starts = |speaker: &Value| {
        speaker["turns"].as_array().unwrap().iter().map(|it| (it["from"].as_f64().unwrap() / 4.0).round()).collect()
    };
    assert_eq!(speakers.iter().map(starts).collect::<Vec<Vec<_>>>(), [[0.0, 2.0], [1.0, 3.0]], "{refusal}");
    assert!(get(Pipe::tcp(server.address("http")), "/metrics").text().contains("voxverify_several_voices_total 1"));

    let (status, enrolment) = enrol(&server, "a", "?speaker=2", &call);
    assert_eq!((status, &enrolment["files"][0]["speakers"][1]["chosen"]), (201, &json!(true)), "{enrolment}");
    assert!((6.5..9.0).contains(&seconds_left_out(&enrolment["files"][0], "speaker 1")));
    assert_is_only(&server, "a", "en", "fr");

    fs::write(
        server.path("late.wav"),
        convert(&[voice("fr", 0)[..32_000].to_vec(), voice("en", 0), voice("en", 1)].concat(), "-t wav"),
    )
    .unwrap();
    let printed = server.must_exit(2, "voiceprint enrol -r bank b late.wav", "2 voices");
    assert!(printed.contains("with --speaker, --from and --to, or --agents"), "{printed}");
    server.must_exit(0, "voiceprint enrol -r bank b late.wav --from 0:04", "4.0 s left out: outside the time range");
    assert_is_only(&server, "b", "en", "fr");

    for (query, status, cause) in [
        ("?speaker=3", 422, "no such speaker"),
        ("?speaker=0", 400, "speaker"),
        ("?from=5&to=5", 422, "must be later"),
        ("?from=NaN", 400, "seconds"),
        ("?from=60", 422, "ends at 16.0 s"),
        ("?agents=absent", 404, "no such group"),
    ] {
        let (actual, problem) = enrol(&server, "c", query, &call);
        assert!(actual == status && problem["error"].as_str().unwrap().contains(cause), "{query}: {problem}");
    }
}

#[test]
fn a_group_of_agents_lets_a_folder_of_mono_calls_be_enrolled_unattended() {
    let server = Server::start("").with_bank(&["fr"]);
    server.must("group create -r bank agents");
    server.must("group add -r bank agents fr");
    server.must("voiceprint suspend -r bank fr");
    fs::create_dir(server.path("calls")).unwrap();
    for (name, samples) in [
        ("1.ul", call_between("fr", "en")),
        ("2.ul", call_between("ru", "it")),
        ("3.ul", [voice("fr", 5), voice("fr", 6)].concat()),
    ] {
        fs::write(server.path(&format!("calls/{name}")), convert(&samples, "-t ul")).unwrap();
    }
    server.must_exit(1, "bulk-enrol -r bank calls --agents agents", "1 enrolled, 0 already enrolled, 2 refused");
    let report = fs::read_to_string(server.path("enrolment-report.csv")).unwrap();
    for (line, remark) in report.lines().skip(1).zip(["left out: speaker 1", "2 voices", "an agent's"]) {
        assert!(line.contains(remark), "{report}");
    }
    assert!(report.contains("with a table's speaker column, --from and --to, or --agents"), "{report}");
    assert_is_only(&server, "1", "en", "fr");
}

#[test]
fn speech_is_found_after_a_quarter_of_an_hour_of_music_in_an_upload_that_outgrows_memory() {
    let server = Server::start("").allowing_replays();
    let tracks =
        project(".assets/voices/music").read_dir().unwrap().map(|file| fs::read(file.unwrap().path()).unwrap());
    let music: Vec<i16> = tracks.flat_map(|file| audio::wav_samples(&file)).take(900 * 8000).collect();
    assert_eq!(music.len(), 900 * 8000);
    fs::write(server.path("call.wav"), convert(&[music, voice("it", 0), voice("it", 1)].concat(), "-t wav")).unwrap();
    let enrolment = server.cli("voiceprint enrol -r bank it call.wav --json");
    assert!(enrolment.0 == 0 && enrolment.1.contains("left out: no speech"), "{}", enrolment.1);
    assert_is_only(&server, "it", "it", "ru");
    let (status, result) =
        server.api("POST /repositories/bank/voiceprints/it/verifications", &fs::read(server.path("call.wav")).unwrap());
    assert!(
        status == 200 && result["decision"] == "accepted" && seconds_left_out(&result, "no speech") > 880.0,
        "{result}"
    );
}

#[test]
fn a_body_with_no_header_is_known_by_the_name_in_the_query() {
    let server = Server::start("").with_bank(&["en"]);
    let verify = |query: &str| {
        server.api(
            &format!("POST /repositories/bank/voiceprints/en/verifications{query}"),
            &convert(&voice("en", 3), "-t al"),
        )
    };
    assert!(verify("").1["error"].as_str().unwrap().contains("a name that ends in"));
    assert_eq!(verify("?file_name=call.al").1["decision"], "accepted");
}
