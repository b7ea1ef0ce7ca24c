//! Self-calibration, the false-accept monitor and duplicate voices, as operators and IVRs meet them.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::pipe::Pipe;
use crate::support::postgres::new_database;
use crate::support::*;

const SPEAKERS: [&str; 5] = ["en", "fr", "it", "ru", "it-menardi"];

fn scale_when(server: &Server, is_reached: impl Fn(u64) -> bool) -> Value {
    let scale = || server.api("GET /repositories/bank", b"").1["scale"].clone();
    eventually("the scale to be learned", || Some(scale()).filter(|it| is_reached(it["voices"].as_u64().unwrap())))
}

fn score(server: &Server, claimed: &str, speaker: &str, phrase: usize) -> f64 {
    let request = format!("POST /repositories/bank/voiceprints/{claimed}/verifications");
    server.api(&request, &fs::read(prompt(speaker, phrase)).unwrap()).1["score"].as_f64().unwrap()
}

fn metrics(server: &Server, token: &str) -> String {
    let mut pipe = Pipe::tcp(server.address("http"));
    pipe.send(format!("GET /metrics HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\r\n").as_bytes());
    pipe.receive().text().into()
}

#[test]
fn two_nodes_come_to_one_scale_with_no_command_and_say_that_it_is_provisional() {
    let database = new_database();
    let [one, other] = [(); 2].map(|()| Server::node(&database, ""));
    let one = one.allowing_replays();
    one.must_exit(0, "repository show bank", "provisional, and errs toward rejecting; it has 0 different voices");
    for (speaker, node) in SPEAKERS.iter().zip([&one, &other].into_iter().cycle()) {
        node.must(&format!("voiceprint enrol -r bank {speaker} @{speaker}0 @{speaker}1"));
    }
    let scale = scale_when(&one, |voices| voices == 5);
    assert_eq!(scale_when(&other, |voices| voices == 5), scale);
    assert_eq!((&scale["provisional"], &scale["voices_needed"]), (&json!(true), &json!(20)));
    other.must_exit(0, "repository show bank", "it has 5 different voices and needs 20 more");
    assert_eq!(score(&one, "en", "en", 3), score(&other, "en", "en", 3));
    assert_eq!(other.entries("decision", "en")[0]["scale"], scale["name"]);

    let changes = one.json("audit list --kind scale-changed");
    let voices: Vec<_> = changes.as_array().unwrap().iter().map(|it| it["detail"]["voices"].as_u64()).collect();
    assert!(voices.is_sorted_by(|later, earlier| later > earlier), "both nodes stored one change: {changes}");
    assert_eq!(changes[0]["detail"]["scale"], scale["name"]);
    one.must("consent opt-out -r bank ru");
    scale_when(&other, |voices| voices == 4);
}

#[test]
fn odd_audio_in_bulk_raises_no_passing_score_by_more_than_a_tenth_over_the_models() {
    let server = Server::start("").with_bank(&SPEAKERS);
    server.must("repository set bank --detect-replay false --self-calibrate false");
    let scores = || SPEAKERS.map(|claimed| SPEAKERS.map(|speaker| score(&server, claimed, speaker, 2))).concat();
    let of_model = scores();
    server.must("repository set bank --self-calibrate true");
    let effects = ["speed 0.6", "speed 0.8", "speed 1.25", "speed 1.5"];
    for (number, (speaker, effect)) in SPEAKERS.iter().flat_map(|it| effects.map(|effect| (it, effect))).enumerate() {
        let mut sox = Command::new("sox");
        sox.arg("-R").args([0, 1].map(|phrase| prompt(speaker, phrase))).arg(server.path("odd.wav"));
        run(sox.args(effect.split(' ')).args(["rate", "8000"]), b"");
        server.cli(&format!("voiceprint enrol -r bank odd-{number} odd.wav"));
    }
    // It takes many of them for one person, which is a defence too.
    scale_when(&server, |voices| voices > 5);
    for (learned, of_model) in scores().into_iter().zip(&of_model) {
        assert!(learned < 0.5 || learned <= of_model + 0.1001, "{learned} was {of_model}");
    }
    assert!(SPEAKERS.iter().all(|speaker| score(&server, speaker, speaker, 2) >= 0.5));
}

#[test]
fn the_monitor_raises_its_alarm_for_a_scale_that_breaks_its_promise() {
    let server = Server::start("").with_bank(&SPEAKERS);
    server.must_exit(0, "repository false-accepts bank", "no estimate: no caller has been accepted");
    assert!(SPEAKERS.iter().all(|speaker| score(&server, speaker, speaker, 3) >= 0.5));
    let found = server.json("repository false-accepts bank");
    let all = &found["estimates"][0];
    assert_eq!(json!([found["callers"], found["alarm"], all["accepted"], all["trials"]]), json!([5, false, 0, 20]));
    assert!(all["high"].as_f64().unwrap() > 0.1 && (found["promised"].as_f64().unwrap() - 0.01).abs() < 1e-4);

    let mut lax: Value = serde_json::from_slice(&fs::read(project("models/calibration.json")).unwrap()).unwrap();
    lax["scale"]["by_seconds"] = json!([{ "at": 3, "one_in_100": -2, "one_in_1000": -1.9 }]);
    assert_eq!(server.api("PUT /repositories/bank/calibration", lax.to_string().as_bytes()).0, 204);
    let raised = |text: &String| text.contains("voxverify_false_accept_alarms 1");
    let open = eventually("the alarm", || Some(metrics(&server, "none")).filter(raised));
    assert!(open.contains("voxverify_false_accept_rate_highest 1") && !open.contains("bank"), "{open}");
    let series = r#"voxverify_false_accept_rate{repository="bank",group="all"} 1"#;
    assert!(metrics(&server, &server.admin_token()).contains(series));
    let elsewhere = server.must("token create elsewhere --role viewer --repository default");
    assert!(!metrics(&server, elsewhere.trim()).contains("bank"));
    server.must_exit(0, "repository false-accepts bank", "The promise is broken");
}

#[test]
fn one_recording_under_other_names_is_flagged_to_operators_and_named_to_no_ivr() {
    let server = Server::start("").with_bank(&["en", "fr"]);
    server.must_exit(0, "voiceprint enrol -r bank second @en0 @en1", "the same voice is enrolled as en");
    let (status, enrolment) =
        server.api("POST /repositories/bank/voiceprints/third/enrolments", &fs::read(prompt("en", 4)).unwrap());
    let mut others: Vec<_> = enrolment["duplicate_of"].as_array().unwrap().iter().map(Value::as_str).collect();
    others.sort();
    assert_eq!((status, others), (201, vec![Some("en"), Some("second")]));

    let mut call = Call::to(&server);
    call.train("by-phone", "fr");
    let ended = call.must(VERIFIER, "END-SESSION");
    assert!(ended.body.is_empty() && ended.header("Vendor-Specific-Parameters").is_empty());
    assert_eq!(server.entries("duplicate-voice", "by-phone")[0]["others"][0]["id"], "fr");

    server.must("repository set bank --refuse-duplicates true");
    call.train("refused", "fr");
    assert_refused(&call.ask(VERIFIER, "END-SESSION"), "407 011", "already enrolled under another identifier");
    server.must_exit(2, "voiceprint enrol -r bank refused @fr2 @fr3", "already enrolled under another identifier");
    assert_eq!(server.entries("duplicate-voice", "refused").len(), 2);
    assert!(metrics(&server, "none").contains("voxverify_duplicate_voices_total 5"));

    server.must("repository set bank --refuse-duplicates false");
    fs::write(server.path("list.csv"), format!("id,file\nbulk,{}\n", prompt("en", 4).display())).unwrap();
    server.must_exit(
        0,
        "bulk-enrol -r bank list.csv --report report.csv",
        "1 of the enrolled have the voice of another",
    );
    assert!(fs::read_to_string(server.path("report.csv")).unwrap().contains("the same voice is enrolled as"));
}
