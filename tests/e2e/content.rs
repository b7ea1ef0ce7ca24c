use std::fs;
use std::os::unix::fs::symlink;
use std::time::Duration;

use crate::support::audio::wav_samples;
use crate::support::pipe::{Identity, Pipe};
use crate::support::web::{Site, get, issued_path};
use crate::support::*;

fn page(request: &Message) -> (String, Vec<u8>) {
    let voice = || fs::read(prompt("en", 2)).unwrap();
    let head = match request.word(1) {
        "/calls/voice" => return ("200 OK\r\nSet-Cookie: fresh=2".into(), voice()),
        "/calls/large" => return ("200 OK".into(), [voice(), vec![0]].concat()),
        "/calls/upload" => "201 Created",
        "/calls/moved" => "302 Found\r\nLocation: voice",
        "/calls/loop" => "307 Temporary Redirect\r\nLocation: loop",
        "/calls/away" => "307 Temporary Redirect\r\nLocation: /private",
        "/calls/slow" => {
            std::thread::sleep(Duration::from_secs(20));
            "200 OK"
        }
        _ => "404 Not Found",
    };
    (head.into(), Vec::new())
}

fn fetch(call: &mut Call, uri: &str, more: &str) -> Message {
    call.must(VERIFIER, &format!("VERIFY\nInput-Waveform-URI: {uri}\n{more}"));
    call.completion()
}

#[track_caller]
fn assert_failed(message: &Message, brief: &str, reason: &str) {
    assert!(message.brief() == brief && message.header("Completion-Reason").contains(reason), "{}", message.head);
}

fn record_to(call: &mut Call, uri: &str) -> Message {
    let response = call.ask(RECORDER, &format!("RECORD\nRecord-URI: <{uri}>\nMax-Time: 300"));
    if response.brief() == "200" { call.completion() } else { response }
}

#[test]
fn issued_uris_are_served_and_verified_during_the_call_and_expire_after_it() {
    let server = Server::start("waveform_seconds = 1");
    let mut call = Call::to(&server);
    call.enrol("en");
    let saved = call.speak(VERIFIER, "VERIFY\nSave-Waveform: true", &voice("en", 2));
    let recorded =
        call.speak(RECORDER, "RECORD\nRecord-URI:\nMedia-Type: audio/basic\nFinal-Silence: 800", &voice("fr", 2));
    let download = |header: &str| get(Pipe::tcp(server.address("http")), &issued_path(header));
    for (header, media_type, decision) in [
        (saved.header("Waveform-URI"), "audio/wav", "accepted"),
        (recorded.header("Record-URI"), "audio/basic", "rejected"),
    ] {
        let file = download(header);
        assert!(file.header("Content-Type") == media_type && header.contains(&format!(";size={};", file.body.len())));
        call.start("verify", "en");
        assert_eq!(fetch(&mut call, header, "").decision(), decision);
    }
    call.sip.bye();
    eventually("the URI to expire", || (download(saved.header("Waveform-URI")).brief() == "404").then_some(()));
    let mut later = Call::to(&server);
    later.start("verify", "en");
    assert_failed(&fetch(&mut later, saved.header("Waveform-URI"), ""), "VERIFICATION-COMPLETE 001", "expired");
}

#[test]
fn nothing_is_fetched_by_default_or_from_a_name_that_leads_inside() {
    let site = Site::start(None, page);
    let uri = format!("http://localhost:{}/calls/voice", site.address.port());
    for (settings, refusal) in [
        ("", Some("allow_uris")),
        ("allow_uris = ['$']", Some("allow_networks")),
        ("allow_uris = ['$']\nallow_networks = ['127.0.0.1']", None),
    ] {
        let server = Server::start(&settings.replace('$', &uri));
        let mut call = Call::to(&server);
        call.start("train", "a");
        let fetched = fetch(&mut call, &uri, "");
        let stored = record_to(&mut call, &uri);
        assert_eq!(site.visits().len(), if refusal.is_some() { 0 } else { 2 });
        if let Some(reason) = refusal {
            assert_failed(&fetched, "VERIFICATION-COMPLETE 001", reason);
            assert_failed(&stored, "407 003", reason);
        }
    }
}

#[test]
fn https_carries_cookies_both_ways_and_stays_within_its_limits() {
    let folder = tempfile::tempdir().unwrap();
    let [site, impostor] =
        ["site", "impostor"].map(|name| Site::start(Some(&Identity::create(folder.path(), name)), page));
    let base = format!("https://{}/calls", site.address);
    let size = fs::metadata(prompt("en", 2)).unwrap().len();
    let settings = format!(
        "allow_uris = ['{base}', 'https://{}']\nca_file = 'site.pem'\nmax_fetch_bytes = {size}\nmax_fetch_seconds = 3",
        impostor.address
    );
    let server = Server::start_in(folder, &settings);
    let mut call = Call::to(&server);
    call.enrol("en");
    call.must(VERIFIER, "SET-PARAMS\nSet-Cookie: old=1; Domain=127.0.0.1, foreign=1; Domain=other.example");
    let moved = fetch(&mut call, &format!("{base}/moved"), "Cache-Control: max-age=0");
    assert_eq!(
        (moved.decision(), moved.header("Set-Cookie")),
        ("accepted", "fresh=2; Domain=127.0.0.1; Path=/calls; Age=0")
    );
    assert_eq!(
        site.visits().pop().map(|it| [it.header("Cookie"), it.header("Cache-Control")].join(" ")).unwrap(),
        "old=1 max-age=0"
    );

    assert_eq!(record_to(&mut call, &format!("{base}/upload")).brief(), "RECORD-COMPLETE 001");
    let upload = site.visits().remove(0);
    assert_eq!(
        (upload.word(0), upload.header("Cookie"), wav_samples(&upload.body).len()),
        ("PUT", "old=1; fresh=2", 2400)
    );
    assert_eq!(record_to(&mut call, &format!("{base}/missing")).header("Failed-URI-Cause"), "404");

    for (path, more, reason) in [
        ("large", "", "max_fetch_bytes"),
        ("away", "", "redirects to one that is not"),
        ("loop", "", "too many times"),
        ("slow", "Fetch-Timeout: 100", "in time"),
        ("slow", "Fetch-Timeout: 3600000", "in time"),
    ] {
        assert_failed(&fetch(&mut call, &format!("{base}/{path}"), more), "VERIFICATION-COMPLETE 001", reason);
    }
    assert_failed(
        &fetch(&mut call, &format!("https://{}/calls/voice", impostor.address), ""),
        "VERIFICATION-COMPLETE 001",
        "certificate",
    );
    assert!(site.visits().iter().all(|visit| visit.word(1) != "/private") && impostor.visits().is_empty());
    let mut later = Call::to(&server);
    assert_eq!(later.must(VERIFIER, "GET-PARAMS\nSet-Cookie:").header("Set-Cookie"), "");
}

#[test]
fn file_uris_stay_in_their_folder_even_through_symbolic_links() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().to_owned();
    let allowed = folder.path().join("calls");
    fs::create_dir(&allowed).unwrap();
    for file in [allowed.join("voice.wav"), root.join("private.wav")] {
        fs::copy(prompt("en", 2), file).unwrap();
    }
    symlink("../private.wav", allowed.join("link.wav")).unwrap();
    symlink(&root, allowed.join("up")).unwrap();
    let uri = |name: &str| format!("file://{}/{name}", allowed.display());
    let server = Server::start_in(folder, &format!("allow_uris = ['{}']", uri("")));
    let mut call = Call::to(&server);
    call.start("train", "a");
    assert_eq!(fetch(&mut call, &uri("voice.wav"), "").brief(), "VERIFICATION-COMPLETE 000");
    assert_eq!(record_to(&mut call, &uri("new%20one.wav")).brief(), "RECORD-COMPLETE 001");
    assert_eq!(wav_samples(&fs::read(allowed.join("new one.wav")).unwrap()).len(), 2400);
    for outside in
        ["../private.wav", "%2e%2e/private.wav", "..%2fprivate.wav", "link.wav", "up/private.wav", "absent/a.wav", ""]
    {
        assert_eq!(fetch(&mut call, &uri(outside), "").brief(), "VERIFICATION-COMPLETE 001", "{outside}");
        assert_eq!(record_to(&mut call, &uri(outside)).brief(), "407 003", "{outside}");
    }
    assert_eq!(fs::read(root.join("private.wav")).unwrap(), fs::read(prompt("en", 2)).unwrap());

    call.must(RECORDER, &format!("RECORD\nRecord-URI: {}", uri("voicemail.wav")));
    call.sip.bye();
    eventually("the recording of a caller who hung up", || allowed.join("voicemail.wav").exists().then_some(()));
}
