//! The server as a DPWS device. What its hosted service says is checked against grammars/dpws/.

use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::pipe::Pipe;
use crate::support::postgres::Postgres;
use crate::support::web::{Site, exchange, login};
use crate::support::*;

const WSD: &str = "http://docs.oasis-open.org/ws-dd/ns/discovery/2009/01";
const WSE: &str = "http://schemas.xmlsoap.org/ws/2004/08/eventing";
const DPWS: &str = "http://docs.oasis-open.org/ws-dd/ns/dpws/2009/01";
const GET: &str = "http://schemas.xmlsoap.org/ws/2004/09/transfer/Get";
const MONITOR: &str = "urn:voxverify:monitor:1/Monitor";

fn envelope(action: &str, headers: &str, body: &str) -> String {
    format!(
        "<s:Envelope xmlns:s='http://www.w3.org/2003/05/soap-envelope' xmlns:a='http://www.w3.org/2005/08/addressing' xmlns:d='{WSD}' \
         xmlns:e='{WSE}' xmlns:p='{DPWS}' xmlns:m='urn:voxverify:monitor:1' xmlns:x='http://schemas.xmlsoap.org/ws/2004/09/mex'>\
         <s:Header><a:Action>\n{action}\n</a:Action><a:MessageID>urn:test:1</a:MessageID>{headers}</s:Header><s:Body>{body}</s:Body></s:Envelope>"
    )
}

fn check(envelope: &str) -> String {
    xml::keep_sample("dpws", envelope.as_bytes());
    xml::contents(envelope)
        .iter()
        .filter(|it| it.starts_with("<vox:"))
        .for_each(|it| xml::validate("dpws/monitor.xsd", it.as_bytes()));
    envelope.into()
}

#[track_caller]
fn ask(server: &Server, path: &str, action: &str, body: &str) -> String {
    let response = server.http(&format!("POST {path}"), &envelope(action, "", body));
    assert!(response.brief() == "200" && response.text().contains("<wsa:RelatesTo>urn:test:1<"), "{}", response.text());
    check(response.text())
}

/// The HTTP status, and the fault's innermost code.
fn fault(server: &Server, path: &str, message: &str) -> String {
    let response = server.http(&format!("POST {path}"), message);
    assert!(check(response.text()).contains("<wsa:RelatesTo>"));
    format!("{} {}", response.brief(), between(response.text().rsplit("<soap:Value>").next().unwrap(), "", "<"))
}

fn subscription(sink: &str, end_to: &str, more: &str) -> String {
    format!(
        "<e:Subscribe><e:EndTo><a:Address>{end_to}</a:Address></e:EndTo><e:Delivery><e:NotifyTo><a:Address>{sink}</a:Address>\
         <a:ReferenceParameters><wsa:Key xmlns:wsa='urn:own' a:IsReferenceParameter='false'>7</wsa:Key></a:ReferenceParameters></e:NotifyTo></e:Delivery>{more}</e:Subscribe>"
    )
}

fn filter(actions: &str) -> String {
    format!("<e:Filter Dialect='{DPWS}/Action'>{actions}</e:Filter>")
}

/// Returns the manager's path.
fn subscribe(server: &Server, sink: &Site, path: &str, more: &str) -> String {
    let body = subscription(&format!("http://{}/{path}", sink.address), &format!("http://{}/end", sink.address), more);
    between(&ask(server, "/dpws/monitor", &format!("{WSE}/Subscribe"), &body), &server.url(), "<").into()
}

fn sink() -> (Site, String) {
    let site = Site::start(None, |request| {
        if request.word(1) == "/hanging" {
            std::thread::sleep(PATIENCE);
        }
        (if request.word(1) == "/broken" { "500 No" } else { "202 Accepted" }.into(), Vec::new())
    });
    let settings = format!("dpws = true\nallow_uris = 'http://{}/'\n", site.address);
    (site, settings)
}

#[test]
fn a_probe_over_http_matches_by_types_and_scopes_and_the_device_outlives_a_restart() {
    let mut server = Server::start("dpws = true\ndpws_scopes = 'http://bank.example/north/1, urn:floor:2'");
    let probe = |server: &Server, content: &str| {
        ask(server, "/dpws", &format!("{WSD}/Probe"), &format!("<d:Probe>{content}</d:Probe>"))
    };
    let scopes = |rule: &str, scopes: &str| format!("<d:Scopes MatchBy='{WSD}/{rule}'>{scopes}</d:Scopes>");
    for (content, matches) in [
        ("<d:Types>p:Device m:SpeakerVerificationServer</d:Types><d:Scopes>http://BANK.example/north</d:Scopes>", true),
        ("<d:Types>p:Device m:Printer</d:Types>", false),
        ("<d:Types>m:Device</d:Types>", false),
        (&scopes("strcmp0", "urn:floor:2"), true),
        (&scopes("strcmp0", "http://bank.example/north"), false),
        (&scopes("rfc3986", "urn:floor:2 http://bank.example/south"), false),
    ] {
        assert_eq!(
            probe(&server, content).contains("<wsd:Scopes>http://bank.example/north/1 urn:floor:2<"),
            matches,
            "{content}"
        );
    }
    let by_ldap = envelope(&format!("{WSD}/Probe"), "", &format!("<d:Probe>{}</d:Probe>", scopes("ldap", "")));
    assert_eq!(fault(&server, "/dpws", &by_ldap), "400 wsd:MatchingRuleNotSupported");

    let identity = |found: String| {
        ["<wsa:Address>", "InstanceId=\"", "<wsd:MetadataVersion>"]
            .map(|it| between(&found, it, "<").split('"').next().unwrap().to_string())
    };
    let [address, instance, version] = identity(probe(&server, ""));
    let resolve =
        format!("<d:Resolve><a:EndpointReference><a:Address>{address}</a:Address></a:EndpointReference></d:Resolve>");
    assert!(ask(&server, "/dpws", &format!("{WSD}/Resolve"), &resolve).contains(&format!(">{}/dpws<", server.url())));
    let settings = std::fs::read_to_string(server.path("settings.toml")).unwrap();
    let same_port = settings.replace("http = '127.0.0.1:0'", &format!("http = '{}'", server.address("http")));
    assert_eq!([&address[..9], &instance, &version], ["urn:uuid:", "1", "1"]);
    for (settings, expected) in [(&same_port, ["2", "1"]), (&same_port.replace("floor:2", "floor:3"), ["3", "2"])] {
        std::fs::write(server.path("settings.toml"), settings).unwrap();
        server.kill_and_restart();
        assert_eq!(identity(probe(&server, "")), [&address, expected[0], expected[1]]);
    }
}

#[test]
fn the_metadata_leads_to_the_hosted_service_and_that_to_the_other_protocols() {
    let server = Server::start("dpws = true\nwsbd_lines = 'desk'\nmax_sessions = 7");
    let device = ask(&server, "/dpws", GET, "");
    assert!(
        ["ThisModel", "ThisDevice", "Relationship"]
            .iter()
            .all(|name| device.contains(&format!("Dialect=\"{DPWS}/{name}\"")))
    );
    let path = between(&device, &server.url(), "<");
    let only_wsdl = "<x:GetMetadata><x:Dialect>http://schemas.xmlsoap.org/wsdl/</x:Dialect></x:GetMetadata>";
    let hosted = ask(&server, path, "http://schemas.xmlsoap.org/ws/2004/09/mex/GetMetadata/Request", only_wsdl);
    assert!(!hosted.contains("Relationship") && ask(&server, path, GET, "").contains("Relationship"));
    let wsdl = server.get(between(&hosted, &server.url(), "<")).1;
    xml::keep_sample("wsdl", &wsdl);
    assert!(String::from_utf8(wsdl).unwrap().contains(&format!("location=\"{}{path}\"", server.url())));

    let _call = Call::to(&server);
    let endpoints = ask(&server, path, &format!("{MONITOR}/GetEndpoints"), "<m:GetEndpoints/>");
    assert!(endpoints.contains(&format!(">{}<", server.address("mrcp"))));
    assert!(ask(&server, path, &format!("{MONITOR}/GetCapacity"), "<m:GetCapacity/>").contains("SpareSessions>6<"));
    let found = &server.json(&format!("discover {}", server.url()))[0];
    assert_eq!(found["sip"][0], format!("sip:{}", server.address("sip")));
    server.must_exit(0, &format!("discover {}/dpws", server.url()), &format!("{}/wsbd/desk/  sip:desk@", server.url()));
    server.must_exit(1, &format!("discover {}/nothing", server.url()), "404");
}

#[test]
fn faults_come_in_the_profiles_order_and_a_one_way_message_gets_202() {
    let server = Server::start("dpws = true");
    let unknown = envelope("urn:nothing", "<m:Odd s:mustUnderstand='true'/>", "");
    let reply_to = |address| envelope(GET, &format!("<a:ReplyTo><a:Address>{address}</a:Address></a:ReplyTo>"), "");
    let with_parameters = |parameters: &str| {
        let parameters = format!("<a:ReferenceParameters>{parameters}</a:ReferenceParameters></a:ReplyTo>");
        reply_to("http://www.w3.org/2005/08/addressing/anonymous").replace("</a:ReplyTo>", &parameters)
    };
    for (message, expected) in [
        (
            unknown.replace("www.w3.org/2003/05/soap-envelope", "schemas.xmlsoap.org/soap/envelope/"),
            "500 soap:VersionMismatch",
        ),
        (unknown.clone(), "500 soap:MustUnderstand"),
        (unknown.replace("'true'", "'false'"), "400 wsa:ActionNotSupported"),
        (envelope(&GET.replace("Get", "Delete"), "", ""), "400 wsa:ActionNotSupported"),
        (envelope(&format!("{MONITOR}/GetCapacity"), "", "<m:Other/>"), "400 soap:Sender"),
        (envelope(GET, "", "").replace("a:MessageID", "m:Other"), "400 wsa:MessageAddressingHeaderRequired"),
        (reply_to("http://127.0.0.1:9/"), "400 wsa:OnlyAnonymousAddressSupported"),
        (format!("<!DOCTYPE a []>{unknown}"), "400 soap:Sender"),
        (unknown.replace("<s:Body></s:Body>", ""), "500 soap:MustUnderstand"),
        (with_parameters(&"<m:Key/>".repeat(17)), "400 wsa:InvalidEPR"),
        (with_parameters("<a:Action>urn:other</a:Action>"), "400 wsa:InvalidEPR"),
    ] {
        assert_eq!(fault(&server, "/dpws/monitor", &message), expected);
    }
    let mut pipe = Pipe::tcp(server.address("http"));
    let message = reply_to("http://www.w3.org/2005/08/addressing/anonymous");
    pipe.send(
        format!(
            "POST /dpws HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n{message}\r\n0\r\n\r\n",
            message.len()
        )
        .as_bytes(),
    );
    assert_eq!(pipe.receive().brief(), "200");
    let one_way = server.http("POST /dpws", &envelope(&format!("{WSD}/Hello"), "", "<d:Hello/>"));
    assert_eq!(server.http("POST /dpws", &reply_to("http://www.w3.org/2005/08/addressing/none")).brief(), "202");
    assert!(one_way.brief() == "202" && one_way.body.is_empty());
    assert_eq!(server.http("POST /dpws\nOrigin: http://evil.example", &message).brief(), "403");
    assert_eq!(server.http("POST /dpws", &" ".repeat(70_000)).brief(), "413");
}

#[test]
fn a_subscription_is_refused_renewed_and_ended_as_the_profile_says() {
    let (sink, settings) = sink();
    let server = Server::start(&format!("{settings}max_sessions = 1"));
    let good = format!("http://{}/", sink.address);
    let action = |name| format!("{WSE}/{name}");
    for (body, expected) in [
        (subscription("urn:uuid:1", &good, ""), "wsa:DestinationUnreachable"),
        (subscription(&good, "http://127.0.0.1:9/", ""), "wsa:DestinationUnreachable"),
        (subscription(&good, &good, "<e:Expires>PT0S</e:Expires>"), "wse:InvalidExpirationTime"),
        (subscription(&good, &good, "<e:Expires>2001-01-01T00:00:00Z</e:Expires>"), "wse:InvalidExpirationTime"),
        (subscription(&good, &good, &filter(&format!("{MONITOR}/Capacity"))), "dpws:FilterActionNotSupported"),
        (subscription(&good, &good, &filter("")), "dpws:FilterActionNotSupported"),
        (subscription(&good, &good, "<e:Filter>/a</e:Filter>"), "wse:FilteringRequestedUnavailable"),
        (
            subscription(&good, &good, "").replace("<e:Delivery>", "<e:Delivery Mode='urn:pull'>"),
            "wse:DeliveryModeRequestedUnavailable",
        ),
    ] {
        assert_eq!(
            fault(&server, "/dpws/monitor", &envelope(&action("Subscribe"), "", &body)),
            format!("400 {expected}")
        );
    }
    let [kept, left, lapsed] = [("kept", "P10675199DT2H48M5.4775807S"), ("left", "PT9M"), ("lapsed", "PT0.001S")]
        .map(|(path, length)| subscribe(&server, &sink, path, &format!("<e:Expires>{length}</e:Expires>")));
    assert!(
        between(&ask(&server, &kept, &action("GetStatus"), "<e:GetStatus/>"), "<wse:Expires>PT", "S")
            .parse::<f64>()
            .unwrap()
            <= 3600.0
    );
    assert!(
        ask(&server, &kept, &action("Renew"), "<e:Renew><e:Expires>PT5M</e:Expires></e:Renew>").contains(">PT300S<")
    );
    assert!(ask(&server, &left, &action("Unsubscribe"), "<e:Unsubscribe/>").contains("<soap:Body/>"));
    for gone in [left, lapsed] {
        assert_eq!(
            fault(&server, &gone, &envelope(&action("Renew"), "", "<e:Renew/>")),
            "400 wsa:DestinationUnreachable"
        );
    }
    subscribe(&server, &sink, "broken", "");
    let _call = Call::to(&server);
    assert!(check(sink.await_visit("SubscriptionEnd").text()).contains("/DeliveryFailure<"));
    let mut paths: Vec<String> = sink.visits().iter().map(|it| it.word(1).into()).collect();
    paths.sort();
    assert_eq!(paths, ["/broken", "/broken", "/broken", "/kept"]);
}

#[test]
fn events_tell_of_capacity_lines_the_repository_and_draining() {
    let (sink, settings) = sink();
    let mut postgres = Postgres::start("", |_| ());
    let mut server =
        Server::node(&postgres.new_database(), &format!("{settings}max_sessions = 1\nwsbd_lines = 'desk'"));
    subscribe(&server, &sink, "all", &filter(MONITOR));
    subscribe(&server, &sink, "one", &filter(&format!("urn:other {MONITOR}/DrainingChanged")));
    let event = |text: &str| check(sink.await_visit(text).text());
    let mut call = Call::to(&server);
    let full = event("Accepting>false");
    let key = roxmltree::Document::parse(&full).unwrap();
    let key = key.descendants().find(|it| it.has_tag_name(("urn:own", "Key"))).unwrap();
    assert_eq!(key.attribute(("http://www.w3.org/2005/08/addressing", "IsReferenceParameter")), Some("true"));
    call.sip.bye();
    event("Accepting>true");
    let session = between(server.http("POST /wsbd/desk/register", "").text(), "<sessionId>", "<").to_string();
    server.http(&format!("POST /wsbd/desk/lock/{session}"), "");
    assert!(!event("Locked>true").contains(&session));
    postgres.crash();
    event("RepositoryHealthy>false");
    postgres.resume();
    event("RepositoryHealthy>true");
    assert!(sink.visits().iter().all(|visit| visit.word(1) == "/all"));
    server.signal(Signal::TERM);
    assert!(server.process.wait().unwrap().success());
    for expected in ["Draining>true", "Draining>true", "/SourceShuttingDown<", "/SourceShuttingDown<"] {
        event(expected);
    }
}

#[test]
fn subscriptions_are_counted_and_owned_by_client_and_one_that_hangs_still_hears_of_the_end() {
    let (sink, settings) = sink();
    let other = "[[clients]]\nname = 'other'\npassword = 'sixteen-characters'\nrights = { a = [] }";
    let mut server = Server::start(&format!("{settings}trust_loopback = true\n{other}"));
    let manager = format!("{}\n{}", subscribe(&server, &sink, "hanging", ""), login("other", "sixteen-characters"));
    let unsubscribe = envelope(&format!("{WSE}/Unsubscribe"), "", "<e:Unsubscribe/>");
    assert_eq!(fault(&server, &manager, &unsubscribe), "400 wsa:DestinationUnreachable");
    (1..64).for_each(|_| drop(subscribe(&server, &sink, "", &filter(&format!("{MONITOR}/LineStateChanged")))));
    let url = format!("http://{}/", sink.address);
    let one_more = envelope(&format!("{WSE}/Subscribe"), "", &subscription(&url, &url, ""));
    assert_eq!(fault(&server, "/dpws/monitor", &one_more), "500 wse:EventSourceUnableToProcess");
    server.signal(Signal::TERM);
    assert!(server.process.wait().unwrap().success());
    assert_eq!(sink.visits().iter().filter(|it| it.text().contains("/SourceShuttingDown<")).count(), 64);
}

fn sdc11073(server: &Server, how: &str) {
    let mut python = Command::new(project(".assets/soap/bin/python"));
    run(
        python.arg("-B").arg(project("tests/peers/dpws.py")).args([
            how,
            &server.url(),
            &server.process.id().to_string(),
        ]),
        b"",
    );
}

#[test]
fn sdc11073_reads_the_metadata_subscribes_and_receives_an_event() {
    let sink = new_loopback_address();
    sdc11073(&Server::start(&format!("dpws = true\nallow_uris = 'http://{sink}:16464/'")), &format!("directly:{sink}"));
}

/// In a network namespace, where multicast reaches nothing else.
#[test]
fn sdc11073_and_our_own_client_find_the_server_by_multicast() {
    let links = "ip route add default dev lan && ip address add 198.51.100.1/32 dev lo";
    if !namespace::enter(links) {
        return;
    }

    let group = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None).unwrap();
    group.set_reuse_address(true).unwrap();
    group.bind(&"0.0.0.0:3702".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    group.join_multicast_v4(&[239, 255, 255, 250].into(), &[192, 0, 2, 1].into()).unwrap();
    let next = |socket: &UdpSocket, patience| {
        let mut datagram = [0; 4096];
        socket.set_read_timeout(Some(patience)).unwrap();
        socket.recv(&mut datagram).ok().map(|length| String::from_utf8(datagram[..length].into()).unwrap())
    };
    let group = UdpSocket::from(group);
    let announced = |name: &str| {
        check(&std::iter::from_fn(|| next(&group, PATIENCE)).find(|it| it.contains(&format!("<wsd:{name}>"))).unwrap())
    };
    let server = Server::start(
        "http = '0.0.0.0:8080'\ndpws = true\ndpws_multicast = 'lan'\nwsbd_lines = 'desk'\nallow_uris = 'http://192.0.2.1:16464/'
         [[clients]]\nname = 'site'\nnetworks = ['192.0.2.0/24']\nrights = { 'line:*' = ['record'] }",
    );
    assert!(
        announced("Hello").contains(">http://192.0.2.1:8080/dpws<")
            && announced("Hello").contains("MessageNumber=\"1\"")
    );
    server.must_exit(0, "discover --interface lan --seconds 2", "http://192.0.2.1:8080/wsbd/desk/");
    assert_eq!(
        exchange(Pipe::tcp(([192, 0, 2, 1], 8080).into()), "GET /wsbd/desk/info", "").brief(),
        "403",
        "it needs HTTPS"
    );

    let answers = |from: &str, message: &str| {
        let socket = UdpSocket::bind((from, 0)).unwrap();
        socket2::SockRef::from(&socket).set_multicast_if_v4(&[192, 0, 2, 1].into()).unwrap();
        (0..2).for_each(|_| _ = socket.send_to(message.as_bytes(), "239.255.255.250:3702").unwrap());
        std::iter::from_fn(|| next(&socket, Duration::from_millis(1500))).inspect(|it| _ = check(it)).count()
    };
    let probe = |headers, types: &str| {
        envelope(&format!("{WSD}/Probe"), headers, &format!("<d:Probe><d:Types>{types}</d:Types></d:Probe>"))
    };
    assert_eq!(answers("198.51.100.1", &probe("", "")), 0, "from off the link");
    assert_eq!(answers("192.0.2.1", &probe("", "m:Printer")), 0);
    assert_eq!(
        answers("192.0.2.1", &probe("<a:ReplyTo><a:Address>soap.udp://192.0.2.9:9</a:Address></a:ReplyTo>", "")),
        0
    );
    assert_eq!(answers("192.0.2.1", &probe("", "p:Device")), 2, "one answer and its repeat");
    let address = between(&std::fs::read_to_string(server.path("data/dpws-device")).unwrap(), ":\"", "\"").to_string();
    let resolve =
        format!("<d:Resolve><a:EndpointReference><a:Address>{address}</a:Address></a:EndpointReference></d:Resolve>");
    assert_eq!(answers("192.0.2.1", &envelope(&format!("{WSD}/Resolve"), "", &resolve).replace("test:1", "test:2")), 2);

    sdc11073(&server, "by-multicast:192.0.2.1");
    assert!(announced("Bye").contains(&address));
}
