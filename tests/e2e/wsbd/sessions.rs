//! Sessions, the lock, settings, and which status outranks which.

use super::*;
use crate::support::pipe::Pipe;
use crate::support::web::send;

/// Those on the sensor itself.
const SENSOR_OPERATIONS: [&str; 7] = [
    "POST initialize/$",
    "DELETE initialize/$",
    "GET configure/$",
    "POST configure/$",
    "POST capture/$",
    "POST capture/$/async",
    "PUT capture/$/async",
];

#[test]
fn each_operation_answers_for_its_session_and_then_for_the_lock() {
    let server = Server::start("wsbd_lines = 'desk'");
    let [a, b] = [(); 2].map(|()| Workstation::register(&server));
    let needing_lock = [&SENSOR_OPERATIONS[..], &["POST cancel/$", "GET preview/$"]].concat();
    let with_session = [&needing_lock[..], &["POST lock/$", "PUT lock/$", "DELETE lock/$"]].concat();
    let [malformed, unknown] =
        [&UNKNOWN.replace('-', ""), UNKNOWN].map(|it| Workstation { server: &server, session: it.into() });
    malformed.expect(&[&with_session[..], &["DELETE register/$"]].concat(), "badValue sessionId");
    unknown.expect(&with_session, "invalidId sessionId");
    unknown.must("DELETE register/$");
    a.expect(&needing_lock, "lockNotHeld");
    a.expect(&["DELETE lock/$", "POST lock/$", "POST lock/$", "PUT lock/$", "POST cancel/$"], "success");
    b.expect(&[&needing_lock[..], &["POST lock/$", "DELETE lock/$"]].concat(), "lockHeldByAnother");

    a.expect(&["PUT capture/$/async"], "failure");
    a.must("DELETE initialize/$");
    a.expect(&SENSOR_OPERATIONS[2..6], "initializationNeeded");
    a.expect(&["POST initialize/$", "GET configure/$"], "success");
    b.expect(&["PUT lock/$"], "failure");
    a.must("DELETE register/$");
    a.expect(&["POST lock/$"], "invalidId sessionId");
    b.must("POST lock/$");
    (1..2000).for_each(|_| assert!(server.http("POST /wsbd/desk/register", "").text().contains("success")));
    a.expect(&["POST register"], "failure");
}

#[test]
fn settings_apply_together_or_not_at_all_and_their_faults_outrank_the_lock() {
    let server = Server::start("wsbd_lines = 'desk, old:2012'");
    let holder = Workstation::locking(&server);
    let other = Workstation::register(&server);
    let [good, unknown, bad, unsupported] =
        [("finalSilence", "900"), ("a&lt;b", "1"), ("maximumDuration", "0"), ("sipAddress", "sip:a")];
    for station in [&holder, &other] {
        assert_eq!(station.set(&[good, unsupported, bad, unknown, ("c", "")]), "noSuchParameter a&lt;b c");
        assert_eq!(
            station.set(&[good, unsupported, bad, ("contentType", "audio/mpeg")]),
            "badValue maximumDuration contentType"
        );
        assert_eq!(station.set(&[good, unsupported, ("captureTimeout", "1")]), "unsupported sipAddress captureTimeout");
        assert_eq!(station.set(&[("minimumSpeech", "40000")]), "unsupported minimumSpeech maximumDuration");
    }
    let typed = |key, kind: &str, value| {
        let namespaces =
            "xmlns:i='http://www.w3.org/2001/XMLSchema-instance' xmlns:s='http://www.w3.org/2001/XMLSchema'";
        let body = configuration(&[(key, value)]).replace("<value>", &format!("<value {namespaces} i:type='{kind}'>"));
        holder.ask_with("POST configure/$", &body).brief()
    };
    for kind in ["s:boolean", "s:string", "s:double", "i:int", "xs:boolean"] {
        assert_eq!(typed("finalSilence", kind, "500"), "badValue finalSilence", "{kind}");
    }
    assert_eq!(typed("submodality", "s:int", "TextDependent"), "badValue submodality");
    for kind in ["s:nonNegativeInteger", "s:int", "xs:long"] {
        assert_eq!(typed("finalSilence", kind, "1500"), "success", "{kind}");
    }
    assert_eq!(typed("submodality", "s:string", "TextIndependent"), "success");
    assert_eq!(Workstation { server: &server, session: UNKNOWN.into() }.set(&[unknown]), "invalidId sessionId");
    assert_eq!(holder.ask("GET configure/$").value("finalSilence"), "1500");
    let older = configuration(&[good])
        .replace(NAMESPACE, "urn:oid:2.16.840.1.101.3.9.3.1")
        .replace("configuration", "metadata");
    assert_eq!(holder.ask_with("POST configure/$", &older).brief(), "success");
    assert_eq!(holder.ask("GET configure/$").value("finalSilence"), "900");
    for body in ["", "<configuration/>", "<!DOCTYPE a []><a/>"] {
        assert_eq!(server.http(&format!("POST /wsbd/desk/configure/{}", holder.session), body).brief(), "400");
    }
    assert!(server.http("GET /wsbd/old/info", "").text().contains("xmlns=\"urn:oid:2.16.840.1.101.3.9.3.1\""));
    let required = "modality submodality lastUpdated inactivityTimeout maximumConcurrentSessions autoDropLRUSessions \
        initializationTimeout getConfigurationTimeout setConfigurationTimeout captureTimeout postAcquisitionProcessingTime \
        lockStealingPreventionPeriod maximumStorageCapacity lruCaptureDataAutomaticallyDropped transferableAsycCapture livePreview";
    let information = holder.ask("GET info").0;
    required.split(' ').for_each(|name| assert!(information.contains(&format!("<name>{name}</name>")), "{name}"));
}

#[test]
fn a_capture_keeps_the_sensor_busy_through_a_theft_until_it_is_cancelled() {
    let server = Server::start("wsbd_lines = 'desk'\nwsbd_steal_seconds = 1");
    let (a, b) = (Workstation::locking(&server), Workstation::register(&server));
    let steal =
        |thief: &Workstation| eventually("the theft", || (thief.ask("PUT lock/$").brief() == "success").then_some(()));
    let blocked = a.capture_while(|| {
        a.expect(&[&SENSOR_OPERATIONS[..], &["DELETE lock/$", "DELETE register/$"]].concat(), "sensorBusy");
        steal(&b);
        b.expect(&SENSOR_OPERATIONS, "sensorBusy");
        a.expect(&["POST cancel/$"], "lockHeldByAnother");
        b.must("POST cancel/$");
    });
    assert_eq!((blocked.brief().as_str(), b.ask("GET status").value("sensorStatus")), ("canceled", "ready"));
    b.expect(&["POST capture/$/async", "POST cancel/$"], "success");
    b.expect(&["PUT capture/$/async"], "canceled");
    b.must("POST capture/$/async");
    steal(&a);
    a.expect(&["PUT capture/$/async"], "sensorBusy");
    a.must("POST cancel/$");
    a.expect(&["PUT capture/$/async"], "failure");

    let mut abandoned = Pipe::tcp(server.address("http"));
    send(&mut abandoned, &format!("POST /wsbd/desk/capture/{}", a.session), "");
    let await_status =
        |status| eventually(status, || (a.ask("GET status").value("sensorStatus") == status).then_some(()));
    await_status("capturing");
    drop(abandoned);
    await_status("ready");
}
