//! Each WebSocket platform, as npm's `ws` and signers speak for it; and `voxverify stream` through every way in.

use super::*;
use crate::support::audio::{PCMU, convert};
use crate::support::pipe::Identity;

const SECRET: &str = "c2l4dGVlbi1vY3RldHMtb3ItbW9yZQ==";
const AUTH_TOKEN: &str = "0123456789abcdef0123456789abcdef";

fn clients() -> String {
    format!(
        "[[clients]]\nname = 'cloud'\npassword = 'sixteen-characters'\nrights = {{ '*' = ['verify', 'enrol'] }}\n\
         [clients.streams]\nrepository = 'bank'\naudiohook = {{ api_key = 'key', secret = '{SECRET}' }}\n\
         twilio = {{ auth_token = '{AUTH_TOKEN}' }}"
    )
}

fn send(server: &Server, platform: &str, options: Value, audio: &[u8]) -> String {
    printed(node("streams.mjs", server).arg(platform).arg(options.to_string()), audio)
}

#[test]
fn audiohook_takes_a_fresh_signature_once_and_answers_a_probe() {
    let server = bank(&clients(), &["en"]);
    let audio = PCMU.encode(&talk("en", 0..10));
    let nonce = "a-nonce-of-22-characters";
    let good = json!({ "key": "key", "secret": SECRET, "call": "c1", "nonce": nonce, "claim": { "voiceprint": "en" } });
    assert_eq!(send(&server, "audiohook", good.clone(), &audio), "opened external\npong\nclosed\n1000");
    let stream = server.stream_of("c1").await_end();
    assert_eq!((gist(&stream).as_str(), &stream["caller"]), ("accepted", &json!("+15555550123")));

    let probe = json!({ "key": "key", "secret": SECRET, "probe": true });
    assert!(send(&server, "audiohook", probe, &audio).starts_with("opened external\npong\nclosed"));
    for (wrong, why) in [
        (good, "used before"),
        (json!({ "key": "key", "secret": "d3Jvbmc=" }), "not its secret's"),
        (json!({ "key": "other", "secret": SECRET }), "not its secret's"),
        (json!({ "key": "key", "secret": SECRET, "ago": 60 }), "within 10 s"),
        (json!({ "key": "key", "secret": SECRET, "nonce": "short" }), "shorter than 22"),
    ] {
        let said = send(&server, "audiohook", wrong, b"");
        assert!(said.starts_with("disconnect unauthorized") && said.contains(why), "{said}");
    }
    assert_eq!(server.json("live list --ended").as_array().unwrap().len(), 1);
}

#[test]
fn twilio_needs_its_signature_and_a_token_that_is_unused_and_reaches_far_enough() {
    let server = bank(&clients(), &["en"]);
    let audio = PCMU.encode(&talk("en", 0..10));
    let call = |auth_token: &str, token: &str| {
        let parameters = json!({ "token": token.trim(), "voiceprint": "en" });
        send(&server, "twilio", json!({ "authToken": auth_token, "call": "CA1", "parameters": parameters }), &audio)
    };
    let token = server.must("live token");
    assert_eq!(call("another-accounts-token", &token), "401");
    assert_eq!(call(AUTH_TOKEN, &token), "1000");
    assert_eq!(gist(&server.stream_of("CA1").await_end()), "accepted");
    let stranger = server.must("token create stranger --role streams -r default");
    let of_stranger = server.api_as(stranger.trim(), "POST /stream-tokens", b"").1;
    for (token, why) in [
        (token.as_str(), "has been used"),
        ("", "no `token`"),
        (&server.admin_token(), "unknown"),
        (of_stranger["token"].as_str().unwrap(), "does not reach"),
    ] {
        let said = call(AUTH_TOKEN, token);
        assert!(said.starts_with("1008") && said.contains(why), "{said}");
    }
    assert_eq!(server.json("live list --ended").as_array().unwrap().len(), 1);
}

#[test]
fn jambonz_and_asterisk_say_what_their_audio_is_in_a_first_message() {
    let server = bank(&clients(), &["en"]);
    let jambonz = json!({ "sampleRate": 16000, "mixType": "mono", "callSid": "j", "metadata": { "voiceprint": "en" } });
    let asterisk = json!({ "event": "MEDIA_START", "channel_id": "a", "format": "alaw", "channel_variables": { "VOXVERIFY_VOICEPRINT": "en" } });
    for (protocol, first, audio, call) in [
        ("audio.drachtio.org", jambonz, convert(&talk("en", 0..10), "-t raw -r 16000"), "j"),
        ("media", asterisk, convert(&talk("en", 20..30), "-t al"), "a"),
    ] {
        let options = json!({ "protocol": protocol, "login": "cloud:sixteen-characters", "first": first.to_string() });
        assert_eq!(send(&server, "pcm", options, &audio), "1000");
        assert_eq!(gist(&server.stream_of(call).await_end()), "accepted", "{protocol}");
    }
}

#[test]
fn the_stream_command_plays_a_stereo_call_through_every_way_in() {
    let folder = tempfile::tempdir().unwrap();
    let _identities = ["server", "own"].map(|name| Identity::create(folder.path(), name));
    let tls =
        "sip_tls = '127.0.0.1:0'\nmrcp_tls = '127.0.0.1:0'\ntls_certificate = 'server.pem'\ntls_key = 'server.key'";
    let server = Server::start_in(folder, &format!("{tls}\n{}", clients())).with_bank(&["en"]);
    server.must("repository set bank --detect-replay false");
    let interleaved: Vec<i16> = talk("fr", 0..7).into_iter().zip(talk("en", 0..7)).flat_map(<[i16; 2]>::from).collect();
    let specification =
        hound::WavSpec { channels: 2, sample_rate: 8000, bits_per_sample: 16, sample_format: hound::SampleFormat::Int };
    let mut file = hound::WavWriter::create(server.path("call.wav"), specification).unwrap();
    interleaved.into_iter().for_each(|sample| file.write_sample(sample).unwrap());
    file.finalize().unwrap();
    let play = |options: &str, secret: &str| {
        let mut command = program();
        command.current_dir(server.path("")).env("VOXVERIFY_CONFIG", "settings.toml");
        command.env("VOXVERIFY_STREAM_SECRET", secret).env("VOXVERIFY_PASSWORD", "sixteen-characters");
        outcome(command.args(format!("stream call.wav -r bank --voiceprint en {options}").split(' ')))
    };
    let siprec = |listener, more| format!("--via siprec --user cloud --server {} {more}", server.address(listener));
    let ways = [
        ("--speed 20".to_string(), ""),
        ("--via audiohook --api-key key --speed 20".into(), SECRET),
        ("--via twilio --speed 20".into(), AUTH_TOKEN),
        (siprec("sip", "--transport tcp"), ""),
        (siprec("sip_tls", "--transport tls --ca-file server.pem --certificate own.pem --key own.key"), ""),
    ];
    std::thread::scope(|scope| {
        for (way, secret) in &ways {
            scope.spawn(move || {
                let (code, said) = play(&format!("{way} --channel 2"), secret);
                assert!(code == 0 && said.contains("accepted, with a score"), "{way}: {said}");
            });
        }
    });
    let (code, said) = play("--speed 20", "");
    assert!(code == 1 && said.contains("rejected"), "{said}");
    let (code, said) = play("--via audiohook --api-key key", "d3Jvbmc=");
    assert!(code == 2 && said.contains("not its secret's"), "{said}");
}
