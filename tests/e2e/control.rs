use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::support::*;

#[test]
fn a_faulty_request_is_refused_and_the_connection_carries_on() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    let session = call.session.clone();
    for (from, to, status) in [
        ("MRCP/2.0", "MRCP/9.9", "502"),
        ("GET-PARAMS", "GET-BISCUI", "401"),
        ("Channel-Identifier", "Channel-Identifyer", "406"),
        (&session[..], &"0".repeat(32)[..], "405"),
        ("@speakverify", "@speechsynth", "405"),
        ("Logging-Tag:", "Logging-Tag ", "404"),
        ("GET-PARAMS", "get-params", "200"),
    ] {
        let request =
            String::from_utf8(call.encode(VERIFIER, "GET-PARAMS\nLogging-Tag:", b"an unwanted body")).unwrap();
        call.control.pipe.send(request.replace(from, to).as_bytes());
        assert_eq!(call.control.response(call.last_request).brief(), status, "{to}");
    }
    call.control.pipe.send(b"HELO\r\n");
    assert!(call.control.pipe.is_closed_within(PATIENCE));
}

#[test]
fn a_long_pipeline_is_answered_whole_and_in_order() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    let requests = ["QUERY-VOICEPRINT\nRepository-URI: default\nVoiceprint-Identifier: a", "STOP"];
    let burst: Vec<u8> =
        requests.iter().cycle().take(400).flat_map(|request| call.encode(VERIFIER, request, b"")).collect();
    call.control.pipe.send(&burst);
    for id in 1..=400 {
        let response = call.control.take(|_| true);
        assert_eq!((response.word(2), response.word(3)), (id.to_string().as_str(), "200"));
    }
}

#[test]
fn every_parameter_that_the_grammar_allows_is_set_and_comes_back_in_it() {
    let server = Server::start("");
    let mut random = StdRng::seed_from_u64(6787);
    for _ in 0..6 {
        let mut call = Call::to(&server);
        for (resource, rule) in [(VERIFIER, "verifier-parameter"), (RECORDER, "recorder-parameter")].repeat(40) {
            let header = grammar::example(rule, &mut random);
            call.must(resource, &format!("SET-PARAMS\n{header}"));
            call.must(resource, &format!("GET-PARAMS\n{}:", header.split(':').next().unwrap()));
        }
    }
}

#[test]
fn every_request_that_the_grammar_allows_is_read_and_answered() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    let mut random = StdRng::seed_from_u64(6787);
    for resource in BOTH.repeat(200) {
        let example = grammar::example("request", &mut random);
        assert!(grammar::matches("request", &example) && !grammar::matches("sent", &example));
        let headers = example
            .lines()
            .skip(1)
            .filter(|line| !line.starts_with("Channel-Id") && !line.starts_with("Content-Length"));
        let response = call.ask(
            resource,
            &format!("{}\n{}", example.split(' ').nth(2).unwrap(), headers.collect::<Vec<_>>().join("\n")),
        );
        assert!(response.word(3) < "410" && response.word(3) != "405", "{example}{}", response.head);
    }
}

#[test]
fn a_long_value_is_echoed_short_and_a_half_closed_connection_is_still_answered() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    let ids: Vec<String> = (0..400).map(|n| format!("account-{n}")).collect();
    assert_eq!(call.about(&ids.join(";"), "QUERY-VOICEPRINT").header("Voiceprint-Identifier").len(), 960);
    let request = call.encode(VERIFIER, "GET-PARAMS", b"");
    call.control.pipe.send(&request);
    call.control.pipe.socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(call.control.response(call.last_request).brief(), "200");
}
