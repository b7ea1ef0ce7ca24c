//! How a verdict follows the voice.

use super::*;

fn accepted<'a>(server: &'a Server, speech: &[i16]) -> Fork<'a> {
    let mut call = Fork::claiming(server, "en");
    call.say(speech);
    call.stream.await_gist("accepted");
    call
}

#[test]
fn a_late_claim_is_judged_on_the_speech_so_far_and_only_changes_are_audited() {
    let server = bank("", &["en", "fr"]);
    let mut call = Fork::open(&server, "&caller=%2B1-555-555-0123");
    let stream = call.stream.clone();
    call.converse(&talk("en", 0..10), &talk("fr", 0..10));
    let unclaimed = stream.await_status("speech", |it| it["speech_seconds"].as_f64() > Some(6.0));
    assert_eq!((gist(&unclaimed).as_str(), &unclaimed["score"]), ("no-claim", &Value::Null));
    assert_eq!(server.json("live list --caller 15555550123")[0]["id"], *stream.id);

    for (voiceprint, outcome) in [("nobody", "not-enrolled"), ("fr", "rejected"), ("en", "accepted")] {
        server.must(&format!("live claim {} {voiceprint} -r bank", stream.id));
        stream.await_gist(outcome);
    }
    call.say(&talk("en", 10..60));
    let last = call.hang_up();
    assert!(gist(&last) == "accepted" && last["speech_seconds"].as_f64() > Some(40.0), "{last}");
    assert_eq!(stream.verdicts(), ["rejected", "claim-changed", "accepted"]);
    assert!(audit_kinds(&server, &stream.id).len() <= 7);
    assert_eq!(stream.ask("PUT /claim", json!({ "repository": "bank", "voiceprint": "fr" })).0, 409);
}

#[test]
fn a_takeover_ends_the_acceptance_within_15_s_and_she_gets_it_back() {
    let server = bank("", &["en"]);
    server.must("repository set bank --detect-replay false");
    for (impostor, own_seconds) in [("ru", 8), ("it", 45), ("fr", 31)] {
        let mut call = accepted(&server, &talk("en", 0..own_seconds));
        call.say(&talk(impostor, 0..15));
        call.stream.await_gist("rejected speaker-changed");
        call.say(&talk("en", 50..65));
        call.stream.await_gist("accepted");
        assert_eq!(call.stream.verdicts(), ["accepted", "speaker-changed", "rejected", "accepted"]);
    }
}

#[test]
fn music_echo_and_a_known_announcer_are_not_the_customer() {
    let client = "[[clients]]\nname = 'pbx'\npassword = 'sixteen-characters'\nrights = { bank = ['verify'] }\n\
        streams = { repository = 'bank', announcers = 'hold' }";
    let server = bank(client, &["en", "ru"]);
    server.must("group create -r bank hold");
    server.must("group add -r bank hold ru");
    let login = web::login("pbx", "sixteen-characters");
    let mut call = Fork::open_with(&server, "&voiceprint=en", &[("authorization", &login["Authorization: ".len()..])]);
    let stream = call.stream.clone();
    let agent = talk("it", 0..35);
    let echo = [vec![0; SECOND / 8], attenuated(&agent, 12.0)].concat();
    call.converse(&echo[..10 * SECOND], &agent[..10 * SECOND]);
    call.say(&talk("en", 0..8));
    stream.await_gist("accepted");
    call.converse(&echo, &agent);
    for music in std::fs::read_dir(project(".assets/voices/music")).unwrap() {
        call.say(&audio::wav_samples(&std::fs::read(music.unwrap().path()).unwrap())[..30 * SECOND]);
    }
    call.say(&recorded("ru/dir-intro"));
    call.say(&recorded("ru/demo-abouttotry"));
    let last = call.hang_up();
    assert!(last["speech_seconds"].as_f64() < Some(12.0), "{last}");
    assert_eq!(stream.verdicts(), ["accepted"]);
}

#[test]
fn the_customers_echo_on_an_impostors_line_or_a_mixed_stream_accepts_nobody() {
    let server = bank("", &["en"]);
    let mut call = Fork::claiming(&server, "en");
    let agent = talk("en", 0..20);
    call.converse(&[vec![0; SECOND / 5], attenuated(&agent, 10.0)].concat(), &agent);
    assert_eq!(gist(&call.hang_up()), "not-enough-speech");

    let mut mixed = Fork::open(&server, "&mix=mixed&repository=bank&voiceprint=en");
    mixed.say(&talk("en", 20..35));
    let last = mixed.hang_up();
    assert!(gist(&last) == "mixed-stream" && last["explanation"].as_str().unwrap().contains("mixed"));
}

#[test]
fn each_claim_is_one_guess_however_long_or_faint_the_call() {
    let server = bank("lockout_rejections = 3", &["en", "fr"]);
    let token = server.must("token create pbx --role operator --lockout true");
    let open = |query| Fork::open_with(&server, query, &[("authorization", &format!("Bearer {}", token.trim()))]);
    let misses = |id: &str| server.json(&format!("voiceprint show -r bank {id}"))["misses"].clone();
    let mut faint = open("&repository=bank&voiceprint=en");
    faint.say(&attenuated(&talk("it", 0..8), 34.0));
    faint.hang_up();
    assert_eq!(misses("en"), 1);

    let mut call = open("&repository=bank&voiceprint=en");
    call.say(&talk("ru", 0..40));
    call.stream.await_status("all of it", |it| gist(it) == "rejected" && it["speech_seconds"].as_f64() > Some(28.0));
    call.stream.claim("en", "verify");
    assert_eq!(misses("en"), 2);
    for id in ["fr", "en"] {
        call.stream.claim(id, "verify");
        call.stream.await_status("a rejection", |it| it["decision"] == "rejected");
    }
    assert!(server.events().iter().any(|it| it["type"] == "lock-out" && it["voiceprint"] == "en"));
    let mut own = open("&repository=bank&voiceprint=en");
    own.say(&talk("en", 0..10));
    assert_eq!(gist(&own.hang_up()), "rejected locked");
}

#[test]
fn what_an_operator_does_ends_an_acceptance_while_nobody_speaks() {
    let server = bank("", &["en"]);
    server.must("group create -r bank fraud --watchlist");
    let call = accepted(&server, &talk("en", 0..10));
    for (command, outcome) in [
        ("voiceprint suspend -r bank en", "suspended"),
        ("voiceprint resume -r bank en", "accepted"),
        ("consent withdraw -r bank en", "no-consent"),
        ("consent give -r bank en", "accepted"),
        ("group add -r bank fraud en", "rejected watchlist:fraud"),
    ] {
        server.must(command);
        call.stream.await_gist(outcome);
    }
}

#[test]
fn a_recording_of_an_accepted_call_is_a_replay() {
    let server = bank("", &["en"]);
    accepted(&server, &talk("en", 0..20)).hang_up();
    for seconds in [0..10, 11..20] {
        let mut again = Fork::claiming(&server, "en");
        again.say(&talk("en", seconds));
        assert_eq!(gist(&again.hang_up()), "rejected replay");
    }
}

#[test]
fn an_unclaimed_call_is_checked_against_watchlists_and_otherwise_leaves_nothing() {
    let server = bank("", &["en", "ru"]);
    server.watch_for("ru");
    let entries = || server.json("audit check")["entries"].clone();
    let before = entries();
    let mut stranger = Fork::open(&server, "&caller=15555550123");
    stranger.converse(&talk("en", 0..15), &talk("ru", 0..15));
    assert!(stranger.hang_up()["error"].is_string());
    assert_eq!((entries(), server.json("live list --ended")), (before, json!([])));
    assert!(!server.log().contains("5550123"));

    let mut fraudster = Fork::open(&server, "");
    fraudster.say(&talk("ru", 20..50));
    assert_eq!(gist(&fraudster.hang_up()), "no-claim watchlist:fraud");
    let hits: Vec<_> = server.events().into_iter().filter(|it| it["type"] == "watchlist-hit").collect();
    assert!(hits.len() == 1 && hits[0]["voiceprint"] == "ru" && hits[0]["watchlist"] == "fraud", "{hits:?}");
}

#[test]
fn an_acceptance_does_not_outlast_a_server_that_stops_listening() {
    let mut server = bank("max_call_seconds = 3600\ndrain_seconds = 1", &["en"]);
    let mut socket = accepted(&server, &talk("en", 0..10)).socket;
    server.signal(rustix::process::Signal::TERM);
    assert_eq!(why_closed(&mut socket), "the server is stopping");
    drop(socket);
    server.process.wait().unwrap();
    server.restart();
    assert_eq!(server.events().iter().map(gist).collect::<Vec<_>>(), ["accepted", "lost"]);
}

#[test]
fn an_acceptance_does_not_outlast_a_socket_that_is_closed_for_a_fault() {
    let server = bank("", &["en"]);
    let Fork { mut socket, stream } = accepted(&server, &talk("en", 0..10));
    socket.send("a".repeat(70_000).into()).unwrap();
    assert!(why_closed(&mut socket).contains("64 KiB"));
    assert_eq!(gist(&stream.await_end()), "lost");
}

#[test]
fn an_acceptance_does_not_outlast_a_message_over_max_body_bytes() {
    let server = bank("", &["en"]);
    let Fork { mut socket, stream } = accepted(&server, &talk("en", 0..10));
    // The header of a masked binary frame of 2 MiB, which is refused before any of its content.
    let header = [&[0x82, 0xff][..], &(2_u64 << 20).to_be_bytes(), &[0; 4]].concat();
    std::io::Write::write_all(socket.get_mut(), &header).unwrap();
    assert!(why_closed(&mut socket).contains("max_body_bytes"));
    assert_eq!(gist(&stream.await_end()), "lost");
}

#[test]
fn an_acceptance_outlasts_a_hang_up_with_no_close_frame() {
    let server = bank("", &["en"]);
    let Fork { socket, stream } = accepted(&server, &talk("en", 0..10));
    drop(socket);
    assert_eq!(gist(&stream.await_end()), "accepted");
}
