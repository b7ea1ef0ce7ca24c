use super::*;

const GROUP: &str = "/vp:VP/vp:Group";

#[test]
fn consent_withdrawn_here_stops_the_very_next_verification_and_deleting_the_record_erases_and_ends() {
    let (site, settings) = subscriber();
    let server = Server::start(&settings).with_bank(&["en"]);
    let [own, portal] = ["loopback", "portal"].map(|name| Consumer::new(&server, name));
    let subscribed = portal.ask("Subscribe", &subscription(&site, "", "invokeID='a' includeData='No'", "/vp:VP"));
    let mut call = Call::to(&server);
    call.start("verify", "en");
    portal.put(CONSENT, &consent("withdrawn"));
    assert!(call.verify_prompt("en", 2).header("Completion-Reason").contains("withdrawn consent"));
    portal.put(CONSENT, &consent("given"));
    own.put("/vp:VP/vp:Suspended", "<Suspended>1</Suspended>");
    assert!(call.verify_prompt("en", 2).header("Completion-Reason").contains("suspended"));
    own.put("/vp:VP/vp:Suspended", "");
    assert_eq!(call.verify_prompt("en", 2).decision(), "accepted");

    own.put("/vp:VP", "");
    assert!(!call.exists("en") && server.must("audit list --kind deleted").contains("loopback"));
    let ended = Reply::of(&site.await_visit("<Ended"));
    assert_eq!(ended.attribute("subscriptionID"), subscribed.attribute("subscriptionID"));
    assert_eq!(ended.attribute("endReason"), "urn:liberty:dst:endreason:resourcedeleted");
    assert_eq!(portal.query("", "/vp:VP", "").status(), "Failed InvalidResourceID");
    assert_eq!(
        Consumer::new(&server, "loopback").read("/vp:VP"),
        "<Data><VP><VoiceprintStatus>not-enrolled</VoiceprintStatus></VP></Data>"
    );
}

#[test]
fn modifications_add_replace_and_delete_all_together_or_not_at_all() {
    let server = Server::start(CLIENTS).with_bank(&["en"]);
    for group in ["a", "b", "suspects --watchlist"] {
        server.must(&format!("group create -r bank {group}"));
    }
    let own = Consumer::new(&server, "loopback");
    let group = |name: &str| format!("<Group vp:id='{name}'>{name}</Group>");
    let first = [
        modification("", GROUP, &[group("a"), group("b")].concat()),
        modification("", "/vp:VP/vp:Consent/vp:State", "<State>given</State>"),
    ];
    assert_eq!(own.modify(&first), "OK");
    let before = own.read("/vp:VP");
    let suspend = replace("/vp:VP/vp:Suspended", "<Suspended>true</Suspended>");
    for (faulty, expected) in [
        (modification("itemID='x'", GROUP, &group("a")), "ExistsAlready:x"),
        (modification("id='y'", CONSENT, &consent("given")), "ExistsAlready:y"),
        (modification("", "/vp:VP", "<VP/>"), "ExistsAlready"),
        (modification("", CONSENT, ""), "MissingNewDataElement"),
        (replace(GROUP, &group("a")), "InvalidSelect"),
        (replace("/vp:VP/vp:Group[@id='a']", &group("b")), "ExistsAlready"),
        (modification("", GROUP, &group("suspects")), "InvalidData"),
        (replace(CONSENT, &consent("perhaps")), "InvalidData"),
        (replace(CONSENT, "<Consent><Purpose>a</Purpose></Consent>"), "InvalidData"),
        (replace(CONSENT, "<Suspended>true</Suspended>"), "InvalidData"),
        (replace(CONSENT, "<Consent><Extension/></Consent>"), "ExtensionNotSupported"),
        (replace("/vp:VP/vp:Consent/vp:Purpose", &format!("<Purpose>{}</Purpose>", "é".repeat(1001))), "DataTooLong"),
        (replace("/vp:VP/vp:RetainUntil", "<RetainUntil>2001-01-01T00:00:00Z</RetainUntil>"), "InvalidData"),
        (replace("/vp:VP/vp:Activity", ""), "ActionNotAuthorized"),
        (replace("/vp:VP/vp:Consent/vp:State", "withdrawn"), "InvalidData"),
        (replace("/vp:VP", "<VP/>").replace("<NewData>", "<NewData xmlns=''>"), "InvalidData"),
        (modification("", "/vp:VP/vp:Suspended", "<Suspended>false</Suspended>"), "ExistsAlready"),
        (replace(&format!("/vp:VP/vp:Group[@id='{}']", "a".repeat(65)), ""), "InvalidSelect"),
    ] {
        assert_eq!(own.modify(&[suspend.clone(), faulty]), format!("Failed {expected}"));
    }
    assert_eq!(own.read("/vp:VP"), before);

    own.put("/vp:VP/vp:Group[@id='a']", "");
    assert_eq!(server.json("voiceprint show -r bank en")["groups"], serde_json::json!(["b"]));
    server.must("voiceprint suspend -r bank en");
    own.put("/vp:VP", &format!("<VP>{}</VP>", group("a")));
    assert!(own.read("/vp:VP/vp:Suspended").contains("true") && server.must("audit list").contains("dst-refused"));
    assert_eq!([own.read(GROUP), own.read(CONSENT)], [format!("<Data>{}</Data>", group("a")), String::new()]);
    own.put(CONSENT, &consent("opted-out"));
    assert_eq!(own.modify(&[suspend]), "Failed InvalidData");
    assert_eq!(own.modify(&[replace(CONSENT, "")]), "Failed InvalidData");
    own.put(CONSENT, &consent("given"));
    assert_eq!(own.modify(&[replace(CONSENT, &consent("opted-out")), replace("/vp:VP", "")]), "OK");
    server.must_exit(2, "voiceprint enrol -r bank en @en0 @en1", "opted out");
}

#[test]
fn erasure_is_no_way_off_a_watchlist_or_out_of_a_suspension() {
    let server = Server::start(CLIENTS).with_bank(&["en"]);
    let [own, portal] = ["loopback", "portal"].map(|name| Consumer::new(&server, name));
    let opt_out = replace(CONSENT, &consent("opted-out"));
    server.must("voiceprint suspend -r bank en");
    assert_eq!(portal.ask("Modify", &opt_out).status(), "Failed ActionNotAuthorized");
    server.must("group create -r bank suspects --watchlist");
    server.must("group add -r bank suspects en");
    let soon = replace("/vp:VP/vp:RetainUntil", &format!("<RetainUntil>{}</RetainUntil>", in_seconds(60.0)));
    for erasure in [&opt_out, &soon, &replace("/vp:VP", "")] {
        assert_eq!(own.ask("Modify", erasure).status(), "Failed ActionNotAuthorized");
    }
    portal.put(CONSENT, &consent("withdrawn"));

    server.must("group remove -r bank suspects en");
    server.must("group set -r bank suspects --watchlist false");
    assert!(!own.query("changedSince='2001-01-01T00:00:00Z'", "/vp:VP", "").0.contains("suspects"));
    own.put("/vp:VP", "");
    server.must("consent give -r bank en");
    server.must_exit(2, "voiceprint enrol -r bank en @it0 @it1", "suspended");
}

#[test]
fn a_retain_until_that_was_set_earlier_does_not_end_a_watchlisting() {
    let server = Server::start(CLIENTS).with_bank(&["en"]);
    let own = Consumer::new(&server, "loopback");
    let due = in_seconds(5.0);
    own.put("/vp:VP/vp:RetainUntil", &format!("<RetainUntil>{due}</RetainUntil>"));
    server.watch_for("en");
    eventually("the time", || (in_seconds(0.0) > due).then_some(()));
    server.must("voiceprint show -r bank en");
    server.must("group remove -r bank fraud en");
    server.must_exit(3, "voiceprint show -r bank en", "no such voiceprint");
}

#[test]
fn a_timestamp_guards_against_every_later_change_and_no_earlier_one() {
    let server = Server::start(CLIENTS).with_bank(&[]);
    let [own, portal] = ["loopback", "portal"].map(|name| Consumer::new(&server, name));
    let guarded = |reply: &Reply, state| {
        let attributes = format!("overrideAllowed='1' notChangedSince='{}'", reply.attribute("timeStamp"));
        own.ask("Modify", &modification(&attributes, CONSENT, &consent(state)))
    };
    let read = own.query("", CONSENT, "");
    let written = guarded(&guarded(&read, "given"), "withdrawn");
    assert_eq!([written.status(), guarded(&read, "given").status()], ["OK", "Failed ModifiedSince"]);
    portal.put(CONSENT, &consent("given"));
    assert_eq!(guarded(&written, "given").status(), "Failed ModifiedSince");
    let read = own.query("", CONSENT, "");
    portal.put(CONSENT, "");
    assert_eq!(guarded(&read, "given").status(), "Failed ModifiedSince");
}

#[test]
fn consent_and_the_voiceprint_itself_lapse_at_their_times() {
    let server = Server::start(CLIENTS).with_bank(&["en"]);
    let own = Consumer::new(&server, "loopback");
    let mut call = Call::to(&server);
    own.put(CONSENT, &format!("<Consent><State>given</State><Expires>{}</Expires></Consent>", in_seconds(3.0)));
    eventually("consent to lapse", || {
        call.about("en", "START-SESSION\nVerification-Mode: verify").head.contains("withdrawn").then_some(())
    });
    assert_eq!(own.read(CONSENT), format!("<Data>{}</Data>", consent("withdrawn")));
    own.put("/vp:VP/vp:RetainUntil", &format!("<RetainUntil>{}</RetainUntil>", in_seconds(3.0)));
    eventually("the erasure", || (!call.exists("en")).then_some(()));
}
