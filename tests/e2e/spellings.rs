//! Canonically equivalent spellings of an identifier.

use std::fs;

use serde_json::json;

use crate::support::*;

pub const COMPOSED: &str = "Jos\u{e9}";
pub const DECOMPOSED: &str = "Jose\u{301}";

#[test]
fn every_way_in_finds_a_voiceprint_by_another_spelling() {
    for (stored, typed) in [(DECOMPOSED, COMPOSED), (COMPOSED, DECOMPOSED), ("\u{212a}im", "Kim")] {
        let server = Server::start("dst = true").with_bank(&[]);
        server.must(&format!("voiceprint enrol -r bank {stored} @en0 @en1"));
        server.must_exit(2, &format!("voiceprint enrol -r bank {typed} @it0 @it1"), "does not match");
        assert_eq!(server.json(&format!("voiceprint show -r bank {typed}"))["id"], stored);
        let resource = |id| server.must(&format!("voiceprint resource -r bank {id} --client loopback"));
        assert_eq!(resource(typed), resource(stored));
        server.must("group create -r bank staff");
        server.must(&format!("group add -r bank staff {typed}"));
        server.must(&format!("voiceprint suspend -r bank {typed}"));
        server.must(&format!("voiceprint resume -r bank {stored}"));

        let mut call = Call::to(&server);
        call.start("verify", &format!("{typed};{stored}"));
        let result = call.verify_prompt("en", 2);
        let document = roxmltree::Document::parse(result.text()).unwrap();
        assert!(document.descendants().filter_map(|it| it.attribute("id")).eq([typed]), "{}", result.text());
        assert!(result.decision() == "accepted" && call.exists(typed));

        assert_eq!(server.json(&format!("consent opt-out {typed}"))["enrolled_elsewhere"], json!(["bank"]));
        assert_eq!(server.json(&format!("consent opt-out -r bank {typed}"))["erased"], true);
        for id in [typed, stored] {
            assert_refused(&call.about(id, TRAIN), "407 001", "opted out");
        }
    }
}

#[test]
fn searches_and_manifests_take_either_spelling() {
    let server = Server::start("").with_bank(&[]);
    let rows =
        [(DECOMPOSED, 0), (COMPOSED, 1)].map(|(id, phrase)| format!("{id},{}\n", prompt("en", phrase).display()));
    fs::write(server.path("list.csv"), format!("id,file\n{}", rows.concat())).unwrap();
    server.must_exit(0, "bulk-enrol -r bank list.csv", "1 enrolled");
    assert_eq!(server.json("voiceprint list -r bank s\u{e9}")[0]["utterances"], 2);
    assert_eq!(server.entries("enrolled", COMPOSED).len(), 1);
    assert_eq!(Call::to(&server).about(COMPOSED, "DELETE-VOICEPRINT").header("Voiceprint-Exists"), "true");
}

#[test]
fn two_calls_that_enrol_two_spellings_at_once_make_one_voiceprint() {
    let server = Server::start("").with_bank(&[]);
    let [mut owner, mut thief] = [(); 2].map(|()| Call::to(&server));
    owner.train(DECOMPOSED, "en");
    thief.train(COMPOSED, "it");
    owner.must(VERIFIER, "END-SESSION");
    assert_refused(&thief.ask(VERIFIER, "END-SESSION"), "407 011", "does not match");
}
