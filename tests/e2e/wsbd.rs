//! Lines as WS-BD sensors. Every result is checked against grammars/wsbd.rng.

use std::io::Read;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::{Resource, Rlimit, Signal, prlimit};

use crate::support::audio::{PCMU, voice};
use crate::support::call::endpoint;
use crate::support::pipe::{Identity, Pipe};
use crate::support::sip::Dialog;
use crate::support::web::{exchange, login, send};
use crate::support::*;

const NAMESPACE: &str = "http://docs.oasis-open.org/bioserv/ns/wsbd-1.0";
const UNKNOWN: &str = "00000000-0000-4000-8000-000000000000";
/// Those on the sensor itself. `$` stands for the session.
const SENSOR_OPERATIONS: [&str; 7] = [
    "POST initialize/$",
    "DELETE initialize/$",
    "GET configure/$",
    "POST configure/$",
    "POST capture/$",
    "POST capture/$/async",
    "PUT capture/$/async",
];

fn configuration(settings: &[(&str, &str)]) -> String {
    let items: String =
        settings.iter().map(|(key, value)| format!("<item><key>{key}</key><value>{value}</value></item>")).collect();
    format!("<configuration xmlns='{NAMESPACE}'>{items}</configuration>")
}

struct Result(String);

impl Result {
    /// The status, and then any bad fields.
    fn brief(&self) -> String {
        let fields = self.0.split_once("<badFields>").map_or("", |(_, rest)| rest).split("<element>").skip(1);
        let words = [between(&self.0, "<status>", "<")].into_iter().chain(fields.map(|it| between(it, "", "<")));
        words.collect::<Vec<_>>().join(" ")
    }

    fn capture(&self) -> &str {
        between(&self.0, "<captureIds><element>", "<")
    }

    fn value(&self, key: &str) -> &str {
        between(between(&self.0, &format!("<key>{key}</key>"), "</value>"), ">", "<")
    }

    fn data(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(between(&self.0, "<sensorData>", "<")).unwrap()
    }
}

struct Workstation<'a> {
    server: &'a Server,
    session: String,
}

impl<'a> Workstation<'a> {
    fn register(server: &'a Server) -> Self {
        let registered = Self { server, session: String::new() }.ask("POST register");
        Self { server, session: between(&registered.0, "<sessionId>", "<").into() }
    }

    fn locking(server: &'a Server) -> Self {
        let station = Self::register(server);
        station.must("POST lock/$");
        station
    }

    fn ask_with(&self, operation: &str, body: &str) -> Result {
        let response = self.server.http(&operation.replace(' ', " /wsbd/desk/").replace('$', &self.session), body);
        assert_eq!(response.brief(), "200", "{operation}: {}", response.text());
        xml::validate("wsbd.rng", &response.body);
        xml::keep_sample("wsbd", &response.body);
        Result(response.text().into())
    }

    fn ask(&self, operation: &str) -> Result {
        self.ask_with(operation, &if operation == "POST configure/$" { configuration(&[]) } else { String::new() })
    }

    #[track_caller]
    fn expect(&self, operations: &[&str], status: &str) {
        for operation in operations {
            assert_eq!(self.ask(operation).brief(), status, "{operation}");
        }
    }

    #[track_caller]
    fn must(&self, operation: &str) {
        self.expect(&[operation], "success");
    }

    fn set(&self, settings: &[(&str, &str)]) -> String {
        self.ask_with("POST configure/$", &configuration(settings)).brief()
    }

    /// Does something while a capture blocks.
    fn capture_while(&self, meanwhile: impl FnOnce()) -> Result {
        std::thread::scope(|scope| {
            let capturing = scope.spawn(|| self.ask("POST capture/$"));
            eventually("the capture", || (self.ask("GET status/").value("sensorStatus") == "capturing").then_some(()));
            meanwhile();
            capturing.join().unwrap()
        })
    }
}

/// A telephone that has called the line.
struct Phone {
    sip: Dialog,
    rtp: UdpSocket,
    destination: SocketAddr,
    packets: u32,
}

impl Phone {
    fn ring(server: &Server, dial: Dial) -> std::result::Result<Self, String> {
        let (mut sip, rtp) = (dial.dialog(server), UdpSocket::bind((dial.from, 0)).unwrap());
        sip.user = "desk@";
        let answer = sip.invite(&dial.offer(rtp.local_addr().unwrap().port()).replace("sendonly", "sendrecv"));
        if answer.brief() == "200" {
            Ok(Self { destination: endpoint(&answer, "audio"), sip, rtp, packets: 0 })
        } else {
            Err(answer.brief())
        }
    }

    fn call(server: &Server) -> Self {
        Self::ring(server, audio_only()).unwrap()
    }

    /// At about five times real time.
    fn say(&mut self, samples: &[i16]) {
        for payload in PCMU.encode(samples).chunks_exact(160) {
            self.packets += 1;
            let (sequence, timestamp) = ((self.packets as u16).to_be_bytes(), (self.packets * 160).to_be_bytes());
            self.rtp
                .send_to(&[&[0x80, 0], &sequence[..], &timestamp, b"ssrc", payload].concat(), self.destination)
                .unwrap();
            std::thread::sleep(Duration::from_millis(4));
        }
    }
}

fn audio_only() -> Dial {
    Dial { resources: &[], codec: PCMU, ..Dial::default() }
}

#[test]
fn a_caller_is_captured_on_a_line_enrolled_from_the_capture_and_then_verified_over_mrcp() {
    let server = Server::start("wsbd_lines = 'desk'").with_bank(&[]);
    let (station, mut phone) = (Workstation::locking(&server), Phone::call(&server));
    assert!(station.ask("GET info").0.contains(&format!(">sip:desk@{}<", server.address("sip"))));
    phone.say(&voice("it", 0)[..8000]);
    station.must("POST initialize/$");
    assert_eq!(station.set(&[("finalSilence", "700"), ("modality", "Voice")]), "success");
    let first = station.capture_while(|| phone.say(&voice("en", 0)));
    let download = station.ask(&format!("GET download/{}", first.capture().to_uppercase()));
    let seconds = |key| download.value(key).parse::<f64>().unwrap();
    assert!(
        (seconds("durationSeconds") - voice("en", 0).len() as f64 / 8000.0).abs() < 0.8
            && seconds("speechSeconds") > 3.0
    );
    assert!(seconds("signalToNoiseDb") > 15.0 && seconds("lostShare") == 0.0 && seconds("clippedShare") == 0.0);
    assert_eq!(
        ["modality", "contentType", "codec", "finalSilence"].map(|key| download.value(key)),
        ["Voice", "audio/x-ms-wav", "PCMU", "700"]
    );
    let raw = server.http(&format!("GET /wsbd/desk/download/{}/raw", first.capture()), "");
    assert!(
        raw.body.starts_with(b"RIFF") && raw.body == download.data() && raw.header("Content-Type") == "audio/x-ms-wav"
    );
    assert_eq!(server.get(&format!("/waveforms/{}", first.capture())).0, "404");

    assert_eq!(station.set(&[("contentType", "audio/x-sphere")]), "success");
    station.must("POST capture/$/async");
    phone.say(&voice("en", 1));
    let second = station.ask(&format!("GET download/{}/info", station.ask("PUT capture/$/async").capture()));
    let uris = [download.value("uri"), second.value("uri")];
    let request = format!(
        "POST /v1/repositories/bank/voiceprints/by-api/enrolments\nContent-Type: text/uri-list\nAuthorization: Bearer {}",
        server.admin_token()
    );
    assert_eq!(server.http(&request, "https://elsewhere.example/a.wav").brief(), "422");
    assert_eq!(server.http(&request, &uris.join("\r\n")).brief(), "201");
    let mut call = Call::to(&server);
    call.start("train", "by-mrcp");
    for uri in uris {
        assert_eq!(
            call.speak(VERIFIER, &format!("VERIFY\nInput-Waveform-URI: <{uri}>"), &[]).brief(),
            "VERIFICATION-COMPLETE 000"
        );
    }
    call.must(VERIFIER, "END-SESSION");
    for (id, speaker, decision) in
        [("by-api", "en", "accepted"), ("by-mrcp", "en", "accepted"), ("by-mrcp", "it", "rejected")]
    {
        let mut call = Call::to(&server);
        call.start("verify", id);
        assert_eq!(call.verify(&voice(speaker, 2)).decision(), decision);
    }
    let trail = server.must("audit list");
    assert!(trail.contains("line-captured") && trail.contains("line-downloaded") && !trail.contains(first.capture()));
}

#[test]
fn a_line_takes_one_call_with_audio_alone() {
    let server = Server::start("wsbd_lines = 'desk'\nconnect_seconds = 1\nidle_seconds = 4");
    assert_eq!(Phone::ring(&server, Dial::default()).err().unwrap(), "488");
    assert_eq!(audio_only().invite(&server).1.brief(), "488");
    let mut phone = Phone::call(&server);
    assert_eq!(Phone::ring(&server, audio_only()).err().unwrap(), "486");
    assert!(phone.sip.pipe.receive_within(Duration::from_secs(2)).is_none(), "it needs no control connection");
    for _ in 0..20 {
        assert_eq!(phone.sip.bye(), "200");
        phone = Phone::call(&server);
    }
    phone.sip.hung_up();
}

#[test]
fn each_operation_answers_for_its_session_and_then_for_the_lock() {
    let server = Server::start("wsbd_lines = 'desk'");
    let ([a, b], needing_lock) = (
        [(); 2].map(|()| Workstation::register(&server)),
        [&SENSOR_OPERATIONS[..], &["POST cancel/$", "GET preview/$"]].concat(),
    );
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
    let (holder, other) = (Workstation::locking(&server), Workstation::register(&server));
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

#[test]
fn a_capture_without_speech_times_out_or_fails() {
    let server = Server::start("wsbd_lines = 'desk'\nwsbd_capture_seconds = 1");
    let station = Workstation::locking(&server);
    station.expect(&["POST capture/$"], "sensorTimeout");
    station.must("POST capture/$/async");
    eventually("the timeout", || (station.ask("GET status").value("sensorStatus") == "ready").then_some(()));
    station.expect(&["PUT capture/$/async"], "sensorTimeout");

    let server = Server::start("wsbd_lines = 'desk'");
    let station = Workstation::locking(&server);
    station.must("POST capture/$/async");
    station.expect(&["PUT capture/$/async"], "sensorFailure");
    assert_eq!(station.capture_while(|| drop(Phone::call(&server).sip.bye())).brief(), "sensorFailure");
    station.must("POST capture/$/async");
    Phone::call(&server).sip.bye();
    eventually("the failure", || (station.ask("GET status").value("sensorStatus") == "ready").then_some(()));
    station.expect(&["PUT capture/$/async"], "sensorFailure");
}

#[test]
fn a_capture_fails_when_the_calls_audio_does_not_arrive() {
    let server = Server::start("wsbd_lines = 'desk'");
    let (station, _phone) = (Workstation::locking(&server), Phone::call(&server));
    let result = station.ask("POST capture/$");
    assert!(result.brief() == "sensorFailure" && result.0.contains("does not reach the server"), "{}", result.0);
}

#[test]
fn a_line_is_known_by_its_name_whatever_else_the_user_part_holds() {
    let server = Server::start("wsbd_lines = 'desk'");
    let _phone = Phone::call(&server);
    for user in ["desk;phone-context=bank.example@", "desk:secret@", "%64esk@"] {
        let mut second = audio_only().dialog(&server);
        second.user = user;
        assert_eq!(second.invite(&audio_only().offer(9)).brief(), "486", "{user}");
    }
}

#[tokio::test]
async fn a_capture_that_is_cancelled_or_cannot_be_stored_after_its_speech_keeps_nothing() {
    let server = Server::start("database = 'off'\nwsbd_lines = 'desk'");
    let (station, mut phone, mut database) =
        (Workstation::locking(&server), Phone::call(&server), server.database().await);
    let mut begin = || {
        station.must("POST capture/$/async");
        phone.say(&voice("en", 0)[..16_000]);
    };
    begin();
    // While another program holds the database, the capture is over but not yet stored.
    sqlx::raw_sql("BEGIN IMMEDIATE").execute(&mut database).await.unwrap();
    station.expect(&["PUT capture/$/async"], "failure");
    begin();
    std::thread::scope(|scope| {
        let ending = scope.spawn(|| station.ask("PUT capture/$/async").brief());
        std::thread::sleep(Duration::from_secs(1));
        scope.spawn(|| station.must("POST cancel/$"));
        eventually("the cancel", || (station.ask("GET status").value("sensorStatus") != "capturing").then_some(()));
        drop(database);
        assert_eq!(ending.join().unwrap(), "canceled");
    });
    let kept: i64 =
        sqlx::query_scalar("SELECT COUNT(*) FROM waveforms").fetch_one(&mut server.database().await).await.unwrap();
    assert_eq!(kept, 0);
}

#[test]
fn speech_that_still_waits_in_the_socket_at_the_bye_is_captured() {
    let server = Server::start("wsbd_lines = 'desk'");
    let (station, mut phone) = (Workstation::locking(&server), Phone::call(&server));
    let captured = station.capture_while(|| {
        server.signal(Signal::STOP);
        phone.say(&voice("en", 0)[..24_000]);
        let bye = phone.sip.request("BYE", "", "");
        phone.sip.pipe.send(bye.as_bytes());
        server.signal(Signal::CONT);
    });
    let information = station.ask(&format!("GET download/{}/info", captured.capture()));
    assert!(information.value("durationSeconds").parse::<f64>().unwrap() > 2.8, "{}", information.0);
}

#[test]
fn a_drain_waits_for_a_capture_that_has_a_call_and_for_no_other() {
    for (has_call, expected) in [(true, "success"), (false, "failure")] {
        let mut server = Server::start("wsbd_lines = 'desk'\ndrain_seconds = 600");
        let (station, phone) = (Workstation::locking(&server), has_call.then(|| Phone::call(&server)));
        let result = station.capture_while(|| {
            server.signal(Signal::TERM);
            if let Some(mut phone) = phone {
                phone.say(&voice("en", 0)[..16_000]);
                phone.sip.bye();
            }
        });
        assert!(result.brief() == expected && server.process.wait().unwrap().success(), "{}", result.0);
    }
}

#[test]
fn captures_are_bounded_in_space_and_time_and_each_download_answers_for_its_identifier() {
    let server =
        Server::start("database = 'off'\nwsbd_lines = 'desk'\nwsbd_storage_bytes = 100000\nwaveform_seconds = 6");
    let (station, mut phone) = (Workstation::locking(&server), Phone::call(&server));
    station.expect(&["POST capture/$", "POST capture/$/async"], "failure");
    assert_eq!(station.set(&[("maximumDuration", "5000")]), "success");
    let captured = station.capture_while(|| {
        phone.say(&voice("en", 0)[..24_000]);
        phone.sip.bye();
    });
    station.expect(&["POST capture/$"], "failure");
    let downloads = |id: &str, status| {
        ["", "/info", "/raw", "/100"].map(|rest| station.expect(&[&format!("GET download/{id}{rest}")], status))
    };
    let [whole, raw, small, nonsense] =
        ["", "/raw", "/100", "/tiny"].map(|rest| format!("GET download/{}{rest}", captured.capture()));
    station.expect(&[&small], "unsupported");
    station.expect(&[&nonsense], "badValue maxSize");
    // With the disk full, the download cannot be recorded.
    let limit = |current| prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    limit(Some(1));
    station.expect(&[&whole, &raw, "GET preview/$"], "failure");
    limit(None);
    downloads("1", "badValue captureId");
    downloads(UNKNOWN, "invalidId captureId");
    station.expect(&["GET download/1/tiny"], "badValue captureId maxSize");
    eventually("the capture to expire", || (station.ask(&small).brief() != "unsupported").then_some(()));
    downloads(captured.capture(), "invalidId captureId");
    station.must("POST capture/$/async");
}

#[test]
fn the_holder_hears_the_line_live_until_it_listens_anew_or_loses_the_lock() {
    let server = Server::start("wsbd_lines = 'desk'");
    let (station, mut pipe) = (Workstation::locking(&server), Pipe::tcp(server.address("http")));
    let template = between(&station.ask("GET info").0, &format!("<uri>{}", server.url()), "<").to_string();
    send(&mut pipe, &format!("GET {}\nConnection: close", template.replace("{sessionId}", &station.session)), "");
    pipe.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut heard = vec![0; 3000];
    pipe.socket.read_exact(&mut heard).unwrap();
    assert!(String::from_utf8_lossy(&heard).contains("audio/basic") && heard.ends_with(&[0xff; 2000]), "a heartbeat");
    let speech = &voice("en", 0)[8000..16_000];
    Phone::call(&server).say(speech);
    let mut second = Pipe::tcp(server.address("http"));
    send(&mut second, &format!("GET /wsbd/desk/preview/{}\nConnection: close", station.session), "");
    pipe.socket.read_to_end(&mut heard).unwrap();
    station.must("DELETE lock/$");
    second.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    second.socket.read_to_end(&mut Vec::new()).unwrap();
    // Mu-law has two zeros.
    let plain = |octets: &[u8]| octets.iter().map(|&it| if it == 0x7f { 0xff } else { it }).collect::<Vec<_>>();
    assert!(plain(&heard).windows(160).any(|it| it == plain(&PCMU.encode(speech)[1600..1760])));
}

#[test]
fn a_line_is_only_for_its_clients_and_never_for_a_web_page() {
    assert_eq!(["/wsbd/desk/info", "/dpws", "/dst?wsdl"].map(|path| Server::start("").get(path).0), ["404"; 3]);
    let folder = tempfile::tempdir().unwrap();
    let [ours, agent] = ["server", "agent"].map(|name| Identity::create(folder.path(), name));
    let settings = format!(
        "wsbd_lines = 'desk, other'\nwsbd_misspell_status = true\nhttps = '127.0.0.1:0'\ntls_certificate = 'server.pem'\ntls_key = 'server.key'
         [[clients]]\nname = 'agent'\ncertificates = ['{}']\nrights = {{ 'line:desk' = ['record'] }}
         [[clients]]\nname = 'booth'\npassword = 'sixteen-characters'\nrights = {{ 'line:other' = ['record'] }}
         [[clients]]\nname = 'ivr'\nnetworks = ['127.0.0.2']\nrights = {{ '*' = ['verify', 'record'] }}",
        agent.fingerprint()
    );
    let server = Server::start_in(folder, &settings);
    let ask = |own, request: &str| exchange(Pipe::tls(server.address("https"), &ours, own, &[]), request, "").brief();
    assert_eq!(
        ["desk", "other", "absent"].map(|line| ask(Some(&agent), &format!("GET /wsbd/{line}/info"))),
        ["200", "403", "404"]
    );
    for header in ["Origin: https://evil.example", "Origin: null", "Sec-Fetch-Site: cross-site"] {
        assert_eq!(ask(Some(&agent), &format!("POST /wsbd/desk/register\n{header}")), "403");
    }
    let (right, wrong) = (login("booth", "sixteen-characters"), login("booth", "sixteen-charactera"));
    assert_eq!(
        ["A: b", &wrong, &right].map(|header| ask(None, &format!("GET /wsbd/other/info\n{header}"))),
        ["401", "401", "200"]
    );
    assert_eq!(Phone::ring(&server, Dial { from: [127, 0, 0, 2].into(), ..audio_only() }).err().unwrap(), "403");

    let session =
        between(server.http(&format!("POST /wsbd/other/register\n{right}"), "").text(), "<sessionId>", "<").to_string();
    let misspelt =
        server.http(&format!("POST /wsbd/other/configure/{session}\n{right}"), &configuration(&[("a", "b")]));
    assert!(misspelt.text().contains(">noSuchParamter<"));
}
