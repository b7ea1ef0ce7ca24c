//! The tools for sizing a server. Nothing here is timed.

use std::process::Command;

use crate::support::*;

fn load(server: &Server) -> serde_json::Value {
    let recordings = (0..8).map(|phrase| format!(" @en{phrase}")).collect::<String>();
    let sip = server.address("sip");
    server.json(&format!(
        "load --server {sip} --metrics {}/metrics --concurrent 30 --seconds 1{recordings}",
        server.url()
    ))
}

#[test]
fn a_load_verifies_fresh_speech_in_each_call_and_leaves_no_voiceprint() {
    let server = Server::start("");
    let report = load(&server);
    assert!(report["calls"] == 6 && report["accepted"] == 6 && report["server_lost_packets"] == 0, "{report}");
    assert!(report["server_cpu_ms_per_call"].as_f64() > Some(0.0) && report["delay_p99_ms"].is_number(), "{report}");
    assert_eq!(server.json("repository show default")["voiceprints"], 0);
    server.must_exit(2, "load @en0", "phrases");
}

#[test]
fn calls_beyond_a_limit_are_counted_as_refused_and_not_as_failed() {
    let report = load(&Server::start("max_sessions = 3"));
    assert!(report["refused_with_503"].as_u64() >= Some(3) && report["failed"] == 0, "{report}");
}

#[test]
fn the_sizing_scenario_streams_audio_that_the_server_takes() {
    let server = Server::start("");
    run(Command::new("sox").arg(prompt("en", 0)).arg(server.path("caller.ul")), b"");
    assert!(crate::peers::sipp(&server, "deploy/sipp/call.xml", "-m 5 -d 1000"));
    let packets =
        || between(str::from_utf8(&server.get("/metrics").1).unwrap(), "\nvoxverify_rtp_packets_total ", "\n").parse();
    eventually("the packets to be counted", || packets().ok().filter(|&count: &u32| count > 100));
}
