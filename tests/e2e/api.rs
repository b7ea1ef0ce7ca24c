use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::audio::convert;
use crate::support::pipe::Pipe;
use crate::support::web::get;
use crate::support::*;

#[test]
fn every_operation_needs_a_token_of_the_role_that_its_summary_names() {
    let server = Server::start("");
    assert_eq!(server.path("data/admin-token").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let [desktop, viewer, operator] =
        ["streams", "viewer", "operator"].map(|role| server.must(&format!("token create {role} --role {role}")));
    let document = server.api_as("", "GET /openapi.json", b"").1;
    let mut operations = 0;
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let request = format!("{} {}", method.to_uppercase(), path[3..].replace(['{', '}'], ""));
            let request = request.replace("/events", "/events?follow=false");
            let summary = operation["summary"].as_str().unwrap();
            let least = ["(streams)", "(operator)", "(admin)"]
                .iter()
                .position(|role| summary.ends_with(role))
                .map_or(0, |it| it + 1);
            let is_for_desktops = least < 2 && (path.starts_with("/v1/stream") || path == "/v1/events");
            let status = |token: &str| server.api_as(token.trim(), &request, b"").0;
            assert!(least > 0 || method == "get", "{request}");
            assert_eq!(
                (status("vv_wrong"), status(&viewer) == 403, status(&operator) == 403, status(&desktop) != 403),
                (401, least > 0, least > 2, is_for_desktops),
                "{request}"
            );
            operations += 1;
        }
    }
    assert!(operations > 30);
    server.must("token revoke viewer");
    assert_eq!(server.api_as(viewer.trim(), "GET /status", b"").0, 401);
    let tokens = server.json("token list");
    let own = tokens.as_array().unwrap().iter().find(|token| token["role"] == "admin").unwrap();
    server.must_exit(2, &format!("token revoke {}", own["name"].as_str().unwrap()), "the last admin token");
}

#[test]
fn a_file_as_the_body_enrols_and_verifies_and_a_bad_one_is_explained() {
    let server = Server::start("max_upload_bytes = 400000");
    let post = |path: &str, body: &[u8]| server.api(&format!("POST /repositories/default/{path}"), body);
    let enrolment = convert(&[voice("en", 0), voice("en", 1)].concat(), "-t flac");
    assert_eq!(post("voiceprints/0%2F07/enrolments", &enrolment).1["id"], "0/07");
    for (speaker, decision) in [("en", "accepted"), ("it", "rejected")] {
        let (status, result) = post("voiceprints/0%2F07/verifications", &convert(&voice(speaker, 2), "-t ogg"));
        assert_eq!(
            (status, &result["decision"], result["score"].as_f64() >= Some(0.5)),
            (200, &json!(decision), speaker == "en")
        );
    }
    for (body, status, cause) in [
        (b"<html>".to_vec(), 422, "not a WAV"),
        (convert(&[0; 16_000], "-t wav"), 422, "silen"),
        (convert(&voice("it", 0)[..24_000], "-t wav"), 422, "needs 5000 ms"),
        (vec![0; 400_001], 413, "max_upload_bytes"),
    ] {
        let (actual, problem) = post("voiceprints/new/enrolments", &body);
        assert!(actual == status && problem["error"].as_str().unwrap().contains(cause), "{actual} {problem}");
    }
    let metrics = get(Pipe::tcp(server.address("http")), "/metrics");
    for line in [
        "voxverify_decisions_total{decision=\"accepted\"} 1",
        "voxverify_enrolments_total 1",
        "voxverify_scores_count 2",
    ] {
        assert!(metrics.text().lines().any(|it| it == line), "{}", metrics.text());
    }
}

#[test]
fn voiceprints_are_paged_and_searched_by_plain_text() {
    let server = Server::start("");
    for id in ["a%b", "A_c", "axb"] {
        server.must(&format!("voiceprint enrol {id} @en0 @en1"));
    }
    let list = |query: &str| {
        let page = server.api(&format!("GET /repositories/default/voiceprints?{query}"), b"").1;
        (page["items"].as_array().unwrap().iter().map(|it| it["id"].clone()).collect::<Value>(), page["next"].clone())
    };
    assert_eq!(list("limit=2"), (json!(["A_c", "a%b"]), json!("a%b")));
    assert_eq!(list("limit=2&after=a%25b"), (json!(["axb"]), Value::Null));
    assert_eq!((list("search=%25").0, list("search=a_").0), (json!(["a%b"]), json!(["A_c"])));
}

#[test]
fn schemathesis_finds_the_api_true_to_its_document() {
    let server = Server::start("").with_bank(&["en"]);
    server.must("token create spare --role viewer");
    let mut command = Command::new(project(".assets/schemathesis/bin/schemathesis"));
    command.current_dir(server.path("")).env("NO_PROXY", "127.0.0.1").env("TOKEN", server.admin_token());
    command.arg("--config-file").arg(project("tests/peers/schemathesis.toml"));
    let report = run(command.args(["run", &format!("{}/v1/openapi.json", server.url())]), b"");
    assert!(String::from_utf8_lossy(&report).contains("passed"));
    assert_eq!(server.json("audit check")["intact"], true);
}

#[test]
fn a_client_that_sends_its_whole_upload_first_still_learns_why_it_was_refused() {
    let server = Server::start("");
    // More than the sockets hold.
    let body = vec![0; 24 << 20];
    let head = "POST /v1/repositories/default/identifications HTTP/1.1\r\nHost: a\r\nContent-Length";
    let mut pipe = Pipe::tcp(server.address("http"));
    pipe.socket.write_all(&[format!("{head}: {}\r\n\r\n", body.len()).as_bytes(), &body].concat()).unwrap();
    assert_eq!(pipe.receive().brief(), "401");
}

#[test]
fn an_error_names_what_was_looked_for_and_where() {
    let server = Server::start("").with_bank(&["en"]);
    for (command, fault) in [
        ("voiceprint show en", "there is no such voiceprint: \"en\" in the repository default"),
        ("voiceprint verify -r bank e\tn @en2", "an identifier has 1 to 255 octets"),
        ("voiceprint show -r bank e\tn", "there is no such voiceprint: \"e\\tn\" in the repository bank"),
        ("voiceprint list -r bank --group staf", "there is no such group: \"staf\" in the repository bank"),
        ("voiceprint identify -r bank @en2 --group staf", "there is no such group: \"staf\" in the repository bank"),
        ("consent show -r bank en", "there is no such consent on record: \"en\" in the repository bank"),
        ("consent list -r bnak", "there is no such repository: \"bnak\""),
        ("audit list -r bnak", "there is no such repository: \"bnak\""),
        ("audit list --kind decisions", "there is no kind \"decisions\"; the kinds are decision,"),
        ("token revoke nobody", "there is no such token: \"nobody\""),
    ] {
        let (status, printed) = server.cli(command);
        assert!(status >= 2 && printed.contains(fault), "{command}: {printed}");
    }
    server.must("repository create gone");
    server.must("repository delete gone");
    server.must_exit(0, "audit list -r gone --sentences", "The repository gone was deleted.");
}

#[test]
fn consents_are_listed_whether_or_not_they_have_a_voiceprint() {
    let server = Server::start("").with_bank(&["en", "fr"]);
    for change in ["give -r bank en", "opt-out -r bank fr", "withdraw -r bank Zoe\u{308}"] {
        server.must(&format!("consent {change}"));
    }
    let list = |query: &str| {
        let page = server.api(&format!("GET /repositories/bank/consents?{query}"), b"").1;
        page["items"].as_array().unwrap().iter().map(|it| json!([it["state"], it["enrolled"]])).collect::<Value>()
    };
    assert_eq!(list("after=Zz"), json!([["given", true], ["opted-out", false]]));
    assert_eq!(
        [list("state=withdrawn"), list("search=zo%C3%AB"), list("limit=1")],
        [(); 3].map(|()| json!([["withdrawn", false]]))
    );
    assert_eq!(server.json("consent list -r bank --state opted-out")[0]["id"], "fr");
}
