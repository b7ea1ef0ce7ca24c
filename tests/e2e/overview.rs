//! How calls are counted, what needs attention, and the files for Prometheus and Grafana.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::fork::{Fork, talk};
use crate::support::*;

/// Of yesterday and today, since a test may run over midnight.
fn outcomes(server: &Server, options: &str) -> Value {
    let mut sums = BTreeMap::<String, i64>::new();
    for day in server.json(&format!("activity --by day --periods 2{options}")).as_array().unwrap() {
        let counts = day["outcomes"].as_object().unwrap();
        counts.iter().for_each(|(name, calls)| *sums.entry(name.clone()).or_default() += calls.as_i64().unwrap());
    }
    json!(sums)
}

#[test]
fn a_call_is_counted_once_by_how_it_ended_and_the_counts_outlast_the_server() {
    let mut server = Server::start("").with_bank(&["en", "fr"]);
    let mut twice = Call::to(&server);
    for (speaker, decision) in [("it", "rejected"), ("en", "accepted")] {
        twice.start("verify", "en");
        assert_eq!(twice.verify_prompt(speaker, 2).decision(), decision);
    }
    let mut silent = Call::to(&server);
    silent.start("verify", "en");
    server.must("voiceprint suspend -r bank fr");
    for (status, claim) in [(1, "en @it3"), (1, "en @en2"), (2, "fr @fr2"), (3, "nobody @en3")] {
        server.must_exit(status, &format!("voiceprint verify -r bank {claim}"), "");
    }
    let mut taken_over = Fork::claiming(&server, "en");
    taken_over.say(&talk("en", 0..8));
    taken_over.stream.await_gist("accepted");
    taken_over.say(&talk("it", 0..15));
    taken_over.hang_up();
    let mut unclaimed = Fork::open(&server, "");
    unclaimed.say(&talk("it", 20..24));
    drop(unclaimed);

    server.signal(Signal::INT);
    assert!(server.process.wait().unwrap().success());
    server.restart();
    let expected = json!({
        "accepted": 1, "too-little-speech": 1, "no-match": 1, "replay": 1, "suspended": 1, "not-enrolled": 1,
        "speaker-changed": 1, "enrolled": 2,
    });
    assert_eq!([outcomes(&server, ""), outcomes(&server, " -r default")], [expected, json!({})]);
    let hours = server.json("activity");
    let calls = hours.as_array().unwrap().iter().map(|hour| hour["calls"].as_i64().unwrap());
    assert_eq!((calls.len(), calls.sum()), (24, 7));
    let day = server.api("GET /activity?by=day&utc_offset=-300", b"").1[29]["start"].clone();
    assert!(day.as_str().unwrap().ends_with("T05:00:00Z"), "{day}");
    server.must_exit(3, "activity -r bnak", "no such repository: \"bnak\"");
}

#[test]
fn a_reckless_threshold_is_saved_with_a_warning_and_needs_attention() {
    let server = Server::start("");
    server.must_exit(0, "attention", "Nothing needs attention.");
    server.must_exit(0, "repository explain-threshold 0.7", "About 1 impostor in 1000 is accepted");
    server.must_exit(
        0,
        "repository set default --threshold -1 --detect-replay false",
        "warning: This threshold is reckless",
    );
    let told =
        server.must_exit(1, "attention", "The threshold of default, -1, is reckless. Every impostor is accepted.");
    assert!(told.contains("Replay detection is off in default"), "{told}");
}

fn promtool(words: &str, file: &std::path::Path) {
    run(Command::new("promtool").args(words.split(' ')).arg(file), b"");
}

#[test]
fn each_alert_is_quiet_while_all_is_well_and_fires_when_it_is_not() {
    let [rules, cases] = ["deploy/monitoring/alerts.yml", "tests/peers/alerts-test.yml"].map(project);
    promtool("check rules --lint-fatal", &rules);
    promtool("test rules", &cases);
    let [rules, cases] = [rules, cases].map(|path| fs::read_to_string(path).unwrap());
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(cases.contains(&format!("alertname=\"{alert}\"")), "{alert} has no test");
    }
}

#[test]
fn the_dashboard_and_the_alerts_ask_only_for_what_the_server_reports() {
    let [dashboard, alerts] = ["dashboard.json", "alerts.yml"]
        .map(|name| fs::read_to_string(project("deploy/monitoring").join(name)).unwrap());
    let panels = serde_json::from_str::<Value>(&dashboard).unwrap()["panels"].take();
    let targets = panels.as_array().unwrap().iter().filter_map(|panel| panel["targets"].as_array()).flatten();
    let queries =
        targets.map(|it| it["expr"].as_str().unwrap().replace("$__rate_interval", "5m").replace("$__range", "1d"));
    let rules: Vec<_> =
        (0..).zip(queries).map(|(place, query)| json!({ "record": format!("panel:{place}"), "expr": query })).collect();
    let site = web::Site::start(None, |_| ("500 Broken".into(), Vec::new()));
    let server = Server::start(&format!("allow_uris = ['http://{}/']", site.address)).with_bank(&["en", "fr"]);
    fs::write(server.path("panels.yml"), json!({ "groups": [{ "name": "panels", "rules": rules }] }).to_string())
        .unwrap();
    promtool("check rules", &server.path("panels.yml"));

    server.must("voiceprint verify -r bank en @en2");
    server.must("repository false-accepts bank");
    server.must(&format!("webhook create desk http://{}/", site.address));
    server.must_exit(2, "webhook test desk", "500");
    let scrape = format!("GET /metrics HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\n\r\n", server.admin_token());
    let mut pipe = pipe::Pipe::tcp(server.address("http"));
    pipe.send(scrape.as_bytes());
    let metrics = pipe.receive();
    let both = dashboard.replace("\\\"", "\"") + &alerts;
    let words = both.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    for name in words.filter(|word| word.starts_with("voxverify_")) {
        assert!(metrics.text().lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}");
    }
    let selectors = ["outcome=\"", "outcome=~\""].into_iter().flat_map(|start| both.split(start).skip(1));
    for outcome in selectors.flat_map(|rest| between(rest, "", "\"").split('|')) {
        assert!(metrics.text().contains(&format!("outcome=\"{outcome}\"")), "{outcome}");
    }
}
