//! Lines with echo, second voices and unusual media.

use std::net::UdpSocket;

use crate::support::audio::convert;
use crate::support::*;

fn softer(samples: &[i16], db: f32) -> Vec<i16> {
    samples.iter().map(|&sample| (f32::from(sample) * 10_f32.powf(-db / 20.0)) as i16).collect()
}

#[test]
fn a_prompts_echo_is_not_enrolled_unless_the_ivr_asks_for_faint_speech() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.start("train", "a");
    let echo = softer(&voice("it", 0), 26.0);
    for (sensitivity, outcome) in [("0.5", "VERIFICATION-COMPLETE 002"), ("1.0", "VERIFICATION-COMPLETE 000")] {
        let packets = call.packets(&echo);
        call.must(VERIFIER, &format!("SET-PARAMS\nSensitivity-Level: {sensitivity}"));
        call.must(VERIFIER, "VERIFY\nStart-Input-Timers: false\nNo-Input-Timeout: 500");
        call.send(&packets);
        call.ask(VERIFIER, "START-INPUT-TIMERS");
        assert_eq!(call.completion().brief(), outcome);
    }
}

#[test]
fn a_prompt_in_two_calls_is_no_replay_and_the_callers_own_words_still_are() {
    let server = Server::start("").with_bank(&["en"]);
    let prompt = &voice("it", 0)[4000..14_000];
    let result_of = |speech: &[i16]| {
        let mut call = Call::to(&server);
        call.start("verify", "en");
        call.verify_file(&convert(&[prompt, speech].concat(), "-t wav"))
    };
    assert_eq!(result_of(&voice("en", 3)).decision(), "accepted");
    assert_eq!(result_of(&voice("en", 4)).decision(), "accepted");
    for replayed in [voice("en", 4), [&voice("en", 3)[..24_000], &voice("en", 5)].concat()] {
        let result = result_of(&replayed);
        assert!(result.decision() == "rejected" && result.header("Vendor-Specific-Parameters").contains("replay"));
    }
}

#[test]
fn words_that_are_said_alike_are_no_replay_until_the_recording_itself_comes_again() {
    let server = Server::start("").with_bank(&["en"]);
    let decision_on = |name: &str| {
        let mut call = Call::to(&server);
        call.start("verify", "en");
        let file = std::fs::read(project(&format!(".assets/voices/en/{name}.wav"))).unwrap();
        call.verify_file(&file).decision().to_owned()
    };
    // Each pair shares most of a sentence.
    for pair in [["conf-getchannel", "conf-getconfno"], ["conf-usermenu-162", "conf-usermenu"]] {
        assert_eq!(pair.map(decision_on), ["accepted"; 2], "{pair:?}");
        assert_eq!(decision_on(pair[1]), "rejected");
    }
}

#[test]
fn training_refuses_an_utterance_with_two_voices_and_goes_on() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.start("train", "a");
    let both = call.verify_file(&convert(&[voice("en", 0), voice("fr", 0)].concat(), "-t wav"));
    assert_refused(&both, "VERIFICATION-COMPLETE 011", "2 voices (speaker 1 at 0.");
    assert_eq!(call.verify_prompt("en", 1).brief(), "VERIFICATION-COMPLETE 000");
}

#[test]
fn the_command_line_enrols_a_whole_file_across_its_pauses_and_in_opus() {
    let server = Server::start("");
    let with_pauses = [0, 1, 3].map(|phrase| [&voice("fr", phrase)[..24_000], &[0; 16_000]].concat()).concat();
    std::fs::write(server.path("long.wav"), convert(&with_pauses, "-t wav")).unwrap();
    server.must(&format!("call enrol fr long.wav --codec opus --server {}", server.address("sip")));
    assert_eq!(server.json("voiceprint show fr")["utterances"], 3);
    server.must("voiceprint verify fr @fr2");
}

#[test]
fn opus_is_answered_last_and_what_libopus_sends_is_heard() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.enrol("ru");
    let offer = call.offer().replace("RTP/AVP 110 101\n", "RTP/AVP 107 110 101\na=rtpmap:107 OPUS/48000/2\n");
    let answer = call.sip.invite(&offer);
    assert!(answer.text().contains("RTP/AVP 110 107 101") && answer.text().contains("107 opus/48000/2"));
    call.must(VERIFIER, "VERIFY");
    let from = call.rtp.local_addr().unwrap().port();
    call.rtp = UdpSocket::bind("127.0.0.1:0").unwrap();
    let url = format!("rtp://{}?localrtpport={from}&localrtcpport=0", call.rtp_destination);
    let mut ffmpeg = std::process::Command::new("ffmpeg");
    ffmpeg.args(["-v", "error", "-re", "-i"]).arg(prompt("ru", 2));
    run(ffmpeg.args("-c:a libopus -ar 48000 -ac 2 -payload_type 107 -f rtp".split(' ')).arg(url), b"");
    assert_eq!(call.completion().decision(), "accepted");
}

#[test]
fn rtp_from_any_port_admits_the_offers_host_and_no_other() {
    let client = "name = 'ivr'\nnetworks = ['127.0.0.1']\nrights = { '*' = ['record'] }";
    for (setting, from, outcome) in [
        (false, "127.0.0.1:0", "RECORD-COMPLETE 002"),
        (true, "127.0.0.3:0", "RECORD-COMPLETE 002"),
        (true, "127.0.0.1:0", "RECORD-COMPLETE 000"),
    ] {
        let server = Server::start(&format!("[[clients]]\n{client}\nrtp_from_any_port = {setting}"));
        let mut call = Call::to(&server);
        let _offered = std::mem::replace(&mut call.rtp, UdpSocket::bind(from).unwrap());
        let request = "RECORD\nRecord-URI:\nFinal-Silence: 500\nNo-Input-Timeout: 2000";
        assert_eq!(call.speak(RECORDER, request, &voice("en", 0)).brief(), outcome, "{setting} {from}");
    }
}

#[test]
fn a_malformed_advisory_header_is_ignored_and_a_fraction_is_given_back_in_full() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.start("train", "a");
    call.must(VERIFIER, "VERIFY\nAccept-Charset: charset: utf-8\nAccept: ;;");
    call.must(VERIFIER, "SET-PARAMS\nMin-Verification-Score: 0.");
    assert_eq!(call.must(VERIFIER, "GET-PARAMS\nMin-Verification-Score:").header("Min-Verification-Score"), "0.0");
}

#[test]
fn audio_that_comes_faster_than_it_was_spoken_meets_the_same_limits() {
    let server = Server::start("max_utterance_seconds = 6");
    let mut call = Call::to(&server);
    let speech = [voice("en", 0), voice("en", 1)].concat();
    call.start("train", "a");
    assert_eq!(call.verify(&speech).brief(), "VERIFICATION-COMPLETE 003");
    let recorded =
        Call::to(&server).speak(RECORDER, "RECORD\nRecord-URI:\nMax-Time: 6000\nFinal-Silence: 800", &speech);
    assert_eq!(recorded.brief(), "RECORD-COMPLETE 001");
}

#[test]
fn music_that_is_taken_for_a_voice_at_first_does_not_end_verify_before_the_caller_speaks() {
    let server = Server::start("").allowing_replays();
    let mut call = Call::to(&server);
    call.enrol("en");
    for track in project(".assets/voices/music").read_dir().unwrap() {
        let music = audio::wav_samples(&std::fs::read(track.unwrap().path()).unwrap());
        let [before, speech] = [&music[80_000..100_000], &voice("en", 2)].map(|samples| call.packets(samples));
        call.start("verify", "en");
        call.must(VERIFIER, "VERIFY\nNo-Input-Timeout: 30000");
        call.send(&before);
        std::thread::sleep(std::time::Duration::from_millis(1500));
        call.send(&speech);
        assert_eq!(call.completion().decision(), "accepted");
    }
}
