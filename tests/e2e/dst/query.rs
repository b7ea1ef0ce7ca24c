use super::*;

#[test]
fn the_record_shows_no_score_and_no_watchlist_and_a_query_stops_at_its_first_failure() {
    let server = Server::start(CLIENTS).with_bank(&["en"]);
    let own = Consumer::new(&server, "loopback");
    let score = server.json("voiceprint verify -r bank en @en2")["score"].to_string();
    for step in [
        "create -r bank staff",
        "add -r bank staff en",
        "create -r bank suspects --watchlist",
        "add -r bank suspects en",
    ] {
        server.must(&format!("group {step}"));
    }
    server.must("consent give -r bank en --note <&>");
    let all = own.read("/vp:VP");
    assert!(
        all.contains("<Group vp:id='staff'>staff</Group>") && all.contains("<Purpose>&lt;&amp;&gt;</Purpose>"),
        "{all}"
    );
    assert!(
        all.contains("<Decision>accepted<")
            && !all.contains(&score)
            && !all.contains("suspects")
            && !all.contains("/>")
    );
    server.must("group delete -r bank suspects");
    assert!(!own.query("changedSince='2001-01-01T00:00:00Z'", "/vp:VP", "").0.contains("suspects"));

    let paths = ["/vp:VP/vp:Suspended", "/vp:VP/vp:RetainUntil", "/vp:VP/vp:Template", CONSENT];
    let items: String =
        paths.iter().zip(["a", "b", "c", "d"]).map(|(path, id)| item(&format!("itemID='{id}'"), path, "")).collect();
    let reply = own.ask("Query", &items);
    assert_eq!(
        (reply.status().as_str(), reply.data()),
        ("Failed InvalidSelect:c", "<Data itemIDRef='a'><Suspended>false</Suspended></Data>")
    );
    assert_eq!(own.ask("Query", "<QueryItem/>").status(), "Failed MissingSelect");

    let changed = Consumer::new(&server, "portal")
        .ask("Modify", &replace("/vp:VP/vp:Consent/vp:State", "<State modifier='urn:liar'>withdrawn</State>"));
    let time = format!("vp:modificationTime='{}'", changed.attribute("timeStamp"));
    let common = own.query("includeCommonAttributes='1'", "/vp:VP", "").0;
    assert!(
        common.contains(&format!("<VP {time}>"))
            && common.contains(&format!("<State {time} vp:modifier='https://portal.example/'>")),
        "{common}"
    );
}

#[test]
fn changes_come_in_either_format_with_deletions_and_in_full_after_a_change_of_grants() {
    let mut server = Server::start(CLIENTS).with_bank(&["en"]);
    let [own, portal] = ["loopback", "portal"].map(|name| Consumer::new(&server, name));
    for step in ["create -r bank old", "add -r bank old en", "create -r bank kept", "add -r bank kept en"] {
        server.must(&format!("group {step}"));
    }
    own.put(
        CONSENT,
        &format!("<Consent><State>given</State><Purpose>a</Purpose><Expires>{}</Expires></Consent>", in_seconds(900.0)),
    );
    let since = format!("changedSince='{}'", portal.query("", CONSENT, "").attribute("timeStamp"));
    let format = |name: &str| format!("<ChangeFormat>{name}</ChangeFormat>");
    let changes = |select, more: &str| own.query(&since, select, more).data().to_string();
    assert_eq!([changes("/vp:VP", ""), changes("/vp:VP/vp:RetainUntil", "")], ["<Data/>", ""]);

    server.must("consent withdraw -r bank en --note a");
    server.must("group delete -r bank old");
    assert_eq!(
        changes(CONSENT, ""),
        "<Data><Consent vp:id='biometrics'><State>withdrawn</State><Expires/></Consent></Data>"
    );
    assert_eq!(
        changes(CONSENT, &format("CurrentElements")),
        "<Data vp:changeFormat='CurrentElements'><Consent vp:id='biometrics'><State>withdrawn</State><Purpose/></Consent></Data>"
    );
    assert_eq!(
        changes("/vp:VP/vp:Group", &format("ChangedElements")),
        "<Data vp:changeFormat='ChangedElements'><Group vp:id='old'/></Data>"
    );
    assert_eq!(
        changes("/vp:VP/vp:Group", &format("CurrentElements")),
        "<Data vp:changeFormat='CurrentElements'><Group vp:id='kept'/></Data>"
    );
    assert_eq!(own.query(&since, CONSENT, &format("Diff")).status(), "Failed FormatNotSupported");
    server.must("voiceprint delete -r bank en");
    assert!(changes("/vp:VP", "").contains("<VoiceprintStatus>not-enrolled</VoiceprintStatus><Enrollment/>"));

    let resource = portal.resource;
    let settings = std::fs::read_to_string(server.path("settings.toml")).unwrap();
    std::fs::write(
        server.path("settings.toml"),
        settings.replace("'VoiceprintStatus', 'Consent'", "'VoiceprintStatus'"),
    )
    .unwrap();
    server.kill_and_restart();
    let reply =
        Consumer { server: &server, name: "portal", resource }.query(&since, "/vp:VP", &format("ChangedElements"));
    assert_eq!(reply.status(), "OK AllReturned");
    assert_eq!(
        reply.data(),
        "<Data vp:changeFormat='All'><VP><VoiceprintStatus>not-enrolled</VoiceprintStatus></VP></Data>"
    );
}

#[test]
fn activity_is_sorted_and_paged_and_a_static_set_holds_still() {
    let server = Server::start(CLIENTS).with_bank(&["en"]);
    let own = Consumer::new(&server, "loopback");
    let kinds = "/vp:VP/vp:Activity/vp:Kind";
    for action in ["suspend", "resume", "unlock"] {
        server.must(&format!("voiceprint {action} -r bank en"));
    }
    let page = |reply: Reply| {
        let kinds: Vec<_> = reply.0.split("<Kind>").skip(1).map(|it| between(it, "", "<")).collect();
        format!("{} +{} @{}", kinds.join(" "), reply.attribute("remaining"), reply.attribute("nextOffset"))
    };
    for (attributes, sort, expected) in [
        ("count='2'", "", "enrolled suspended +2 @2"),
        ("count='2' offset='1'", "<Sort>-Time</Sort>", "resumed suspended +1 @3"),
        ("offset='1'", "<Sort>Kind</Sort>", "resumed suspended unlocked +0 @4"),
        ("count='0'", "", " +4 @0"),
        ("offset='99999999999999999999'", "", " +0 @4"),
    ] {
        assert_eq!(page(own.query(attributes, kinds, sort)), expected);
    }
    for (sort, expected) in [("Colour", "OK InvalidSort"), ("id", "OK RequestedSortingNotSupported")] {
        let reply = own.query("", kinds, &format!("<Sort>{sort}</Sort>"));
        assert_eq!((reply.status().as_str(), reply.attribute("notSorted")), (expected, "Now"));
    }

    let set =
        format!("setID='{}'", own.query("count='1' setReq='Static'", kinds, "<Sort>-Time</Sort>").attribute("setID"));
    server.must("voiceprint suspend -r bank en");
    let recall = |by: &Consumer, more: &str| by.ask("Query", &format!("<QueryItem {set} {more}/>"));
    assert_eq!(page(recall(&own, "offset='1' count='2' setReq='Static'")), "resumed suspended +1 @3");
    assert_eq!(own.query(&set, kinds, "").status(), "Failed SetOrNewQuery");
    for common in ["includeCommonAttributes='true'", "includeCommonAttributes='false'"] {
        assert_eq!(recall(&own, common).status(), "Failed SetOrNewQuery");
    }
    assert_eq!(recall(&own, "setReq='Keep'").status(), "Failed InvalidSetReq");
    assert_eq!(recall(&Consumer::new(&server, "portal"), "").status(), "Failed InvalidSetID");
    assert_eq!([(); 2].map(|()| recall(&own, "setReq='DeleteSet'").status()), ["OK", "Failed InvalidSetID"]);
}

#[tokio::test]
async fn on_postgresql_a_query_is_answered_and_audited_while_a_change_holds_the_lock() {
    let server = Server::node(&crate::support::postgres::new_database(), CLIENTS).with_bank(&["en"]);
    let own = Consumer::new(&server, "loopback");
    let mut holder = server.database().await;
    sqlx::raw_sql("BEGIN; UPDATE last_change SET hash = hash").execute(&mut holder).await.unwrap();
    assert!(own.read("/vp:VP/vp:VoiceprintStatus").contains(">enrolled<"));
    sqlx::raw_sql("COMMIT").execute(&mut holder).await.unwrap();
    assert_eq!(server.json("audit list --kind dst-queried")[0]["voiceprint"], "en");
}
