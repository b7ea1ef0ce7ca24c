use super::*;
use crate::support::postgres::new_database;

#[test]
fn changes_by_callers_and_operators_are_each_told_once_whichever_node_made_them() {
    let (site, settings) = subscriber();
    let database = new_database();
    let (a, b) = (Server::node(&database, &settings).with_bank(&[]), Server::node(&database, &settings));
    let subscribed = Consumer::new(&a, "portal").ask("Subscribe", &subscription(&site, "", "invokeID='a'", "/vp:VP"));
    assert!(subscribed.data().contains("not-enrolled") && subscribed.attribute("invokeID") == "a");
    Call::to(&b).enrol("en");
    let told = |text| Reply::of(&site.await_visit(text)).data().to_string();
    assert_eq!(told("<Notify"), "<Data><VP><VoiceprintStatus>enrolled</VoiceprintStatus></VP></Data>");
    for (node, action, state) in [(&a, "give", "given"), (&b, "withdraw", "withdrawn"), (&a, "give", "given")] {
        node.must("voiceprint suspend -r bank en");
        node.must(&format!("consent {action} -r bank en"));
        assert_eq!(told("<Notify"), format!("<Data><VP>{}</VP></Data>", consent(state)));
    }
    b.must("voiceprint resource -r bank en --client portal --revoke");
    site.await_visit("resourcedeleted");
    assert!(site.visits().is_empty());
}

#[test]
fn a_notification_is_tried_again_across_a_restart_and_then_the_subscription_ends() {
    let (site, settings) = subscriber();
    let mut server = Server::start(&format!("dst_tries = 3\n{settings}")).with_bank(&[]);
    let ended_to =
        format!("</NotifyTo><NotifyEndedTo><x:Endpoint>http://{}/end</x:Endpoint></NotifyEndedTo>", site.address);
    let both = ["deaf", "moved"].map(|path| {
        subscription(&site, path, &format!("invokeID='{path}'"), CONSENT).replace("</NotifyTo>", &ended_to)
    });
    assert_eq!(Consumer::new(&server, "loopback").ask("Subscribe", &both.concat()).status(), "OK");
    server.must("consent give -r bank en");
    for _ in &both {
        site.await_visit("given");
    }
    std::thread::sleep(std::time::Duration::from_millis(300));
    server.kill_and_restart();
    assert_eq!([(); 2].map(|()| site.await_visit("wscnotacknowledging").word(1).to_string()), ["/end"; 2]);
    let later = site.visits();
    assert!(later.len() >= 4 && later.iter().all(|it| it.text().contains("given") && it.word(1) != "/elsewhere"));
}

#[test]
fn subscriptions_are_refused_listed_changed_and_cancelled() {
    let (site, settings) = subscriber();
    let server = Server::start(&settings).with_bank(&[]);
    let [own, portal] = ["loopback", "portal"].map(|name| Consumer::new(&server, name));
    let new = |attributes: &str| subscription(&site, "", &format!("invokeID='a' {attributes}"), CONSENT);
    let mechanism = "<NotifyTo><x:SecurityMechID>urn:liberty:security:2003-08:TLS:X509</x:SecurityMechID>";
    for (faulty, expected) in [
        (new("subscriptionID='s'"), "NewOrExisting:s"),
        ("<Subscription subscriptionID='s'/>".into(), "InvalidSubscriptionID:s"),
        (new("").replace("NotifyTo", "Other"), "MissingNotifyToElement:a"),
        (new("").replace("x:Endpoint", "x:Other"), "MissingEndpointElement:a"),
        (new("").replace(&site.address.to_string(), "127.0.0.1:9"), "InvalidEndpoint:a"),
        (
            new("")
                .replace("</NotifyTo>", "</NotifyTo><NotifyEndedTo><x:Endpoint>file:///a</x:Endpoint></NotifyEndedTo>"),
            "InvalidEndedTo:a",
        ),
        (new("").replace("<NotifyTo>", mechanism), "SecurityMechIDNotAccepted:a"),
        (new("").replace("</NotifyTo>", "</NotifyTo><Type/>"), "TypeNotSupported:a"),
        (new("").replace("</NotifyTo>", "</NotifyTo><Trigger/>"), "TriggerNotSupported:a"),
        (new("").replace("Select", "Other"), "MissingSelect:a"),
        (new("").replace("Consent", "Group"), "ActionNotAuthorized:a"),
        (new("expires='2001-01-01T00:00:00Z'"), "InvalidExpires:a"),
        (new(&format!("starts='{}' expires='{}'", in_seconds(90.0), in_seconds(60.0))), "InvalidExpires:a"),
    ] {
        assert_eq!(portal.ask("Subscribe", &faulty).status(), format!("Failed {expected}"));
    }
    own.put(CONSENT, &consent("given"));
    let unnamed = portal.ask("Subscribe", &format!("{}<Subscription duration='P1D'/>", new("")));
    assert_eq!(unnamed.status(), "Failed NewOrExisting MissingItemID");
    let partly = portal.ask(
        "Subscribe returnCurrentValues='false'",
        &format!("{}<Subscription invokeID='b'/>", new("duration='P1Y'")),
    );
    assert_eq!(
        (partly.status().as_str(), partly.attribute("duration"), partly.data()),
        ("Partial MissingSelect:b", "PT2592000S", "")
    );

    let id = format!("subscriptionID='{}'", partly.attribute("subscriptionID"));
    let listed = |by: &Consumer| by.ask("QuerySubscriptions", "").0;
    let renewed = portal.ask("Subscribe", &format!("<Subscription {id} expires='{}'/>", in_seconds(3600.0)));
    assert!(
        renewed.data().is_empty()
            && listed(&portal).contains(renewed.attribute("expires"))
            && !listed(&own).contains(&id)
    );
    let reselected =
        portal.ask("Subscribe", &format!("<Subscription {id}><Select>{CONSENT}/vp:State</Select></Subscription>"));
    assert_eq!(reselected.data(), "<Data><State>given</State></Data>");
    portal.ask("Subscribe", &new("").repeat(2));
    assert!(portal.ask("Subscribe", &format!("<Subscription {id}/>")).0.contains(&id));
    assert_eq!(listed(&portal).matches("<Subscription ").count(), 2);
    assert!(
        portal.ask("Subscribe", "<Subscription/>").0.contains("<Notification/>")
            && !listed(&portal).contains("<Subscription ")
    );
    assert!(portal.ask("Subscribe", &new("").repeat(17)).status().starts_with("Partial NoMoreElements"));
}

#[test]
fn a_subscription_starts_late_fires_once_or_expires_as_its_times_say() {
    let (site, settings) = subscriber();
    let server = Server::start(&settings).with_bank(&[]);
    let own = Consumer::new(&server, "loopback");
    own.put(CONSENT, &consent("given"));
    let subscribe = |attributes: &str| {
        let reply = own.ask("Subscribe", &subscription(&site, "", &format!("invokeID='a' {attributes}"), CONSENT));
        (reply.attribute("subscriptionID").to_string(), reply.data().is_empty())
    };
    let next = |id: &str| Reply::of(&site.await_visit(id));
    let soon = in_seconds(3.0);
    let (instant, without_values) = subscribe(&format!("starts='{soon}' expires='{soon}'"));
    let late = format!("starts='{}' duration='P0D'", in_seconds(1.0));
    let [(brief, _), (once, _)] = ["duration='PT0.5S'", &late].map(subscribe);
    let opening = next(&instant);
    assert!(
        !without_values
            && opening.data().contains("given")
            && opening.attribute("timeStamp").parse::<jiff::Timestamp>().unwrap() >= soon.parse().unwrap()
    );
    own.put(CONSENT, &consent("withdrawn"));
    assert!(next(&once).data().contains("withdrawn"));
    for id in [instant, brief, once] {
        assert_eq!(next(&id).attribute("endReason"), "urn:liberty:dst:endreason:expired");
    }
}

#[test]
fn a_burst_of_changes_is_told_once_each_while_another_clients_endpoint_hangs() {
    let (site, settings) = subscriber();
    let server = Server::start(&settings).with_bank(&[]);
    let record = |name, number: usize| {
        let issued = server.api(&format!("PUT /repositories/bank/voiceprints/{number}/resources/{name}"), b"").1;
        Consumer { server: &server, name, resource: issued["resource_id"].as_str().unwrap().into() }
    };
    for number in 0..3 {
        record("portal", number).ask("Subscribe", &subscription(&site, "hanging", "invokeID='a'", CONSENT).repeat(16));
    }
    let records: Vec<_> = (0..20).map(|number| record("loopback", number)).collect();
    let subscribe = |it: &Consumer| it.ask("Subscribe", &subscription(&site, "", "invokeID='a'", CONSENT));
    let subscribed: Vec<_> = records.iter().map(subscribe).collect();
    std::thread::scope(|scope| records.iter().for_each(|it| drop(scope.spawn(|| it.put(CONSENT, &consent("given"))))));
    subscribed.iter().for_each(|reply| drop(site.await_visit(reply.attribute("subscriptionID"))));
    let rest = site.visits();
    assert!(rest.len() < 32 && rest.iter().all(|it| it.word(1) == "/hanging") && !server.log().contains("locked"));
}
