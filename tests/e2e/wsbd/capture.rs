//! Capturing speech, keeping it and downloading it.

use std::time::Duration;

use rustix::process::{Resource, Rlimit, Signal, prlimit};

use super::*;
use crate::support::audio::voice;

#[test]
fn a_caller_is_captured_on_a_line_enrolled_from_the_capture_and_then_verified_over_mrcp() {
    let server = Server::start("wsbd_lines = 'desk'").with_bank(&[]);
    let station = Workstation::locking(&server);
    let mut phone = Phone::call(&server);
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
    let station = Workstation::locking(&server);
    let _phone = Phone::call(&server);
    let result = station.ask("POST capture/$");
    assert!(result.brief() == "sensorFailure" && result.0.contains("does not reach the server"), "{}", result.0);
}

#[tokio::test]
async fn a_capture_that_is_cancelled_or_cannot_be_stored_after_its_speech_keeps_nothing() {
    let server = Server::start("database = 'off'\nwsbd_lines = 'desk'");
    let station = Workstation::locking(&server);
    let mut phone = Phone::call(&server);
    let mut database = server.database().await;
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
    let station = Workstation::locking(&server);
    let mut phone = Phone::call(&server);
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
        let station = Workstation::locking(&server);
        let phone = has_call.then(|| Phone::call(&server));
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
    let station = Workstation::locking(&server);
    let mut phone = Phone::call(&server);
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
