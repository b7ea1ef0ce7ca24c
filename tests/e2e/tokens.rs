//! What a token reaches, what its misses count for, and how long a node's own lasts.

use serde_json::{Value, json};

use crate::support::postgres::new_database;
use crate::support::*;

fn token(server: &Server, options: &str) -> String {
    server.must(&format!("token create {options}")).trim().into()
}

#[test]
fn misses_through_a_proxy_on_this_host_count_toward_the_lock_out() {
    let server = Server::start("").with_bank(&["en"]);
    let impostor = std::fs::read(prompt("it", 2)).unwrap();
    for (options, header, misses) in [
        ("local --role operator", "", 0),
        ("counted --role operator --lockout true", "", 1),
        ("proxied --role operator", "\r\nX-Forwarded-For: 192.0.2.1", 2),
        ("exempt --role operator --lockout false", "\r\nForwarded: for=192.0.2.1", 2),
    ] {
        let request = "POST /repositories/bank/voiceprints/en/verifications";
        let (_, result) = server.api_as(&(token(&server, options) + header), request, &impostor);
        assert_eq!(result["decision"], "rejected");
        assert_eq!(server.json("voiceprint show -r bank en")["misses"], misses, "{options}");
    }
}

#[test]
fn guesses_that_are_made_at_the_same_time_are_all_counted() {
    let server = Server::start("lockout_rejections = 20").with_bank(&["en"]);
    let counted = token(&server, "counted --role operator --lockout true");
    let guess = |phrase| {
        let impostor = std::fs::read(prompt("it", phrase)).unwrap();
        server.api_as(&counted, "POST /repositories/bank/voiceprints/en/verifications", &impostor).1
    };
    std::thread::scope(|scope| {
        for phrase in [2, 3, 2, 3] {
            scope.spawn(move || (0..3).for_each(|_| assert_eq!(guess(phrase)["decision"], "rejected")));
        }
    });
    assert_eq!(server.json("voiceprint show -r bank en")["misses"], 12);
}

#[test]
fn a_limited_token_reaches_nothing_of_another_repository() {
    let server = Server::start("").with_bank(&["en"]);
    server.must("repository create own");
    server.must_exit(3, "token create typo --role admin -r onw", "no such repository");
    let limited = token(&server, "branch --role admin -r own");
    let ask = |request: &str, body: &str| server.api_as(&limited, request, body.as_bytes());
    let _call = Call::to(&server);

    let mut open = Vec::new();
    for (path, methods) in server.api("GET /openapi.json", b"").1["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let within = |name| {
                format!("{} {}", method.to_uppercase(), path[3..].replace("{name}", name).replace(['{', '}'], ""))
            };
            // The tests of live calls show what a limited token gets from these.
            let is_of_live_calls = path.starts_with("/v1/stream") || path == "/v1/events";
            if !is_of_live_calls && ask(&within("bank"), "").0 != 403 {
                open.push(within("bank"));
            }
            if path.starts_with("/v1/repositories/{name}/") {
                assert_ne!(ask(&within("own"), "").0, 403, "{}", within("own"));
            }
        }
    }
    let reading = "activity attention audit audit/check audit/export/format audit/kinds repositories reviews reviews/id \
        sessions status tasks thresholds/threshold";
    // The tests of the review queue show that this reaches no item of another repository.
    open.retain(|request| request != "PUT /reviews/id");
    assert_eq!(open, reading.split(' ').map(|path| format!("GET /{path}")).collect::<Vec<_>>());

    let column = |rows: &Value, name: &str| rows.as_array().unwrap().iter().all(|row| row[name] == "own");
    assert!(column(&ask("GET /repositories", "").1, "name") && column(&ask("GET /audit", "").1["items"], "repository"));
    assert_eq!(ask("GET /sessions", "").1, json!([]));
    assert_eq!(ask("GET /audit?repository=bank", "").0, 403);
    assert_eq!(ask("PATCH /repositories/own", r#"{"uris": ["https://bank.example/next"]}"#).0, 403);
    assert_eq!(ask("PATCH /repositories/own", r#"{"threshold": 0.6}"#).0, 200);
    std::fs::write(server.path("token"), &limited).unwrap();
    assert_eq!(server.json("consent opt-out -r own en --token-file token")["enrolled_elsewhere"], json!([]));
    server.must("voiceprint enrol -r own fr @fr0 @fr1 --token-file token");

    let tokens = server.json("token list");
    let unlimited = tokens.as_array().unwrap().iter().find(|it| it["repositories"].is_null()).unwrap();
    server.must_exit(2, &format!("token revoke {}", unlimited["name"].as_str().unwrap()), "the last admin token");
}

#[test]
fn a_nodes_own_token_works_only_while_that_node_runs() {
    let database = new_database();
    let lasting = Server::node(&database, "");
    let status = |token: &str| lasting.api_as(token, "GET /status", b"").0;
    let mut passing = Server::node(&database, "");
    let own = passing.admin_token();
    let issued = token(&passing, "scripts --role admin");
    assert_eq!(status(&own), 200);
    passing.kill();
    eventually("the token to lapse", || (status(&own) == 401).then_some(()));
    assert_eq!((status(&issued), lasting.json("token list").as_array().unwrap().len()), (200, 2));

    passing.restart();
    assert_eq!((status(&own), passing.admin_token()), (200, own));
}
