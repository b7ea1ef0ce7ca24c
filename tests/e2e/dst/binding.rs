use std::process::Command;

use super::*;
use crate::support::pipe::Identity;

#[test]
fn zeep_drives_every_operation_from_the_wsdl_alone() {
    let folder = tempfile::tempdir().unwrap();
    let sink = vacant_address();
    Identity::create(folder.path(), "server");
    Identity::create_for(folder.path(), "sink", &sink.ip().to_string());
    let tls = "tls_certificate = 'server.pem'\ntls_key = 'server.key'\nca_file = 'sink.pem'";
    let server =
        Server::start_in(folder, &format!("dst = true\n{tls}\nallow_uris = 'https://{sink}/'")).with_bank(&["en"]);
    let mut python = Command::new(project(".assets/soap/bin/python"));
    python.current_dir(server.path("")).arg("-B").arg(project("tests/peers/dst.py"));
    run(python.args([server.url(), Consumer::new(&server, "loopback").resource, sink.to_string()]), b"");
}

#[test]
fn a_message_that_breaks_the_binding_is_a_fault_and_changes_nothing() {
    let server = Server::start(CLIENTS).with_bank(&[]);
    let portal = Consumer::new(&server, "portal");
    let modify = portal.request("Modify", &replace(CONSENT, &consent("given")));
    let with = |header: &str| envelope(header, &modify);
    let fault = |consumer: &Consumer, message: &str| {
        let response = consumer.post("/dst", message);
        assert_eq!(response.brief(), "500");
        format!("{} {}", between(response.text(), "<faultcode>S:", "<"), Reply::of(&response).status())
    };
    let stale = with("");
    for (message, expected) in [
        (with("").replace("b:Correlation", "b:Other"), "Client IDStarMsgNotUnderstood"),
        (stale.replace(between(&stale, "timestamp='", "'"), &in_seconds(-400.0)), "Client StaleMsg"),
        (with("<b:Provider providerID='https://crm.example/'/>"), "Client ProviderIDNotValid"),
        (with("<b:UsageDirective ref='a'/>"), "Client CannotHonourUsageDirective"),
        (
            with("<b:ProcessingContext>urn:liberty:sb:2003-08:ProcessingContext:Simulate</b:ProcessingContext>"),
            "Client ProcCtxURINotUnderstood",
        ),
        (with("<x:Timeout S:mustUnderstand='1'/>"), "MustUnderstand "),
        (
            with("").replace("schemas.xmlsoap.org/soap/envelope/", "www.w3.org/2003/05/soap-envelope"),
            "VersionMismatch ",
        ),
        (envelope("", &format!("{modify}<Query/>")), "Client IDStarMsgNotUnderstood"),
        (envelope("", "<Erase/>"), "Client IDStarMsgNotUnderstood"),
        (format!("<!DOCTYPE a []>{}", with("")), "Client IDStarMsgNotUnderstood"),
    ] {
        assert_eq!(fault(&portal, &message), expected);
    }
    assert_eq!(
        fault(&Consumer { name: "ivr", resource: String::new(), ..portal }, &with("")),
        "Client ActionNotAuthorized"
    );
    assert_eq!(portal.read(CONSENT), "");
    let good = with("<b:Provider providerID='https://portal.example/' S:mustUnderstand='1'/>");
    assert!(
        portal
            .post("/dst", &good)
            .text()
            .contains(&format!("refToMessageID=\"{}\"", between(&good, "messageID='", "'")))
    );
    assert_eq!(fault(&portal, &good), "Client DuplicateMsg");
    assert_eq!(server.http("POST /dst\nOrigin: http://evil.example", &with("")).brief(), "403");
}

#[test]
fn a_resource_is_one_clients_and_a_forbidden_one_looks_like_an_unknown_one() {
    let server = Server::start(CLIENTS).with_bank(&["en"]);
    let [portal, own] = ["portal", "loopback"].map(|name| Consumer::new(&server, name));
    assert!(portal.resource != own.resource && portal.resource == Consumer::new(&server, "portal").resource);
    server.must_exit(3, "voiceprint resource -r bank en --client ivr", "no such client");
    let with = |resource: &str| Consumer { resource: resource.into(), ..portal }.query("", "/vp:VP", "");
    assert_eq!(with(&own.resource).0, with("urn:voxverify:resource:0").0);
    assert_eq!(portal.read("/vp:VP"), "<Data><VP><VoiceprintStatus>enrolled</VoiceprintStatus></VP></Data>");
    assert_eq!(portal.read("/vp:VP/vp:Enrollment"), "");
    for (select, data) in [("/vp:VP/vp:Suspended", "<Suspended>true</Suspended>"), ("/vp:VP", "")] {
        assert_eq!(portal.modify(&[replace(select, data)]), "Failed ActionNotAuthorized");
    }

    let status = item("", "/vp:VP/vp:VoiceprintStatus", "");
    let requests = [
        own.request("Query itemID='a'", &status),
        portal.request("Query", &status),
        portal.request("Query itemID='c'", &status),
        "<Query itemID='d'/>".into(),
    ];
    let several = Reply::of(&portal.post("/dst", &envelope("", &requests.concat())));
    assert_eq!(several.status(), "Failed InvalidResourceID:a OK Failed MissingResourceIDElement:d");
    server.must("voiceprint resource -r bank en --client portal --revoke");
    assert_eq!(with(&portal.resource).status(), "Failed InvalidResourceID");
    assert!(server.must("audit list --actor portal").contains("dst-queried"));
}

#[test]
fn the_manuals_examples_work() {
    let server = Server::start("dst = true\nallow_uris = 'https://127.0.0.1:9443/'");
    let manual = std::fs::read_to_string(project("docs/dst.md")).unwrap();
    let examples =
        manual.split("```sh\n").skip(1).map(|rest| between(rest, "", "```")).filter(|it| it.contains("curl"));
    let script = examples.collect::<String>().replace("http://127.0.0.1:8080", &server.url());
    let mut shell = std::process::Command::new("bash");
    shell.current_dir(server.path("")).env("VOXVERIFY_CONFIG", "settings.toml").env("NO_PROXY", "127.0.0.1");
    let printed = run(&mut shell, format!("voxverify() {{ '{}' \"$@\"; }}\n{script}", server::BINARY).as_bytes());
    assert_eq!(Reply(String::from_utf8(printed).unwrap().replace('"', "'")).status(), "OK ok OK");
}

#[test]
fn the_draft_reads_and_changes_the_same_record_with_its_own_names() {
    let server = Server::start(CLIENTS).with_bank(&["en"]);
    let own = Consumer::new(&server, "loopback");
    let ask = |request: String| {
        let message = envelope("", &request).replace(VP, "urn:voxverify:vp:draft:1").replace("ResourceID", "Resource");
        let response = own.post("/dst/draft", &message.replace("messageID", "messageId").replace("vp:id", "id"));
        assert!(response.text().contains("inResponseToMessageId"));
        Reply::of(&response)
    };
    let given = "<Consent id='biometrics'><State>given</State><Purpose>Banking</Purpose></Consent>";
    let added = ask(own.request("Modify", &modification("", CONSENT, given)));
    own.put("/vp:VP/vp:Consent/vp:Purpose", "<Purpose>Loans</Purpose>");
    let since = format!("changedSince='{}'", added.attribute("timeStamp"));
    assert_eq!(
        ask(own.request("Query", &item(&since, CONSENT, ""))).data(),
        format!("<Data>{}</Data>", given.replace("Banking", "Loans"))
    );
    for group in ["a", "b", "c", "d"] {
        server.must(&format!("group create -r bank {group}"));
        server.must(&format!("group add -r bank {group} en"));
    }
    let groups = |attributes: &str| ask(own.request("Query", &item(attributes, "/vp:VP/vp:Group", "")));
    let since = format!("changedSince='{}'", groups("").attribute("timeStamp"));
    assert_eq!(groups(&since).data(), "<Data/>");
    server.must("group delete -r bank b");
    let remaining = ["a", "c", "d"].map(|name| format!("<Group id='{name}'>{name}</Group>"));
    assert_eq!(groups(&since).data(), format!("<Data>{}</Data>", remaining.concat()));
    for (request, expected) in [
        (own.request("Query", &item("includeCommonAttributes='true'", "/vp:VP", "")), "ok"),
        ("<Query/>".into(), "MissingResource"),
        ("<Query><Resource>urn:a</Resource></Query>".into(), "NoResource"),
        (own.request("Query", "<QueryItem/>"), "MissingSelect"),
        (own.request("Query", &item("", "/vp:VP/vp:Score", "")), "InvalidSelect"),
        (own.request("Modify", &replace("/vp:VP/vp:Enrollment", "")), "NotAllowedToModify"),
        (own.request("Modify", &replace(CONSENT, &consent("perhaps"))), "DataNotSupported"),
        (own.request("Subscribe", ""), "ActionNotSupported"),
    ] {
        assert_eq!(ask(request).status(), expected);
    }
}
