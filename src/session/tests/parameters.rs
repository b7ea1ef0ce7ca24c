use super::*;

fn answer(call: &mut Simulation, resource: Resource, request: &str) -> (String, Vec<String>) {
    let reply = call.ask(resource, request);
    (brief(&reply), reply.headers.iter().map(|(name, value)| format!("{name}: {value}")).collect())
}

#[test]
fn get_params_without_names_gives_every_default() {
    let verifier = [
        "Min-Verification-Score: 0.5",
        "Num-Min-Verification-Phrases: 1",
        "Num-Max-Verification-Phrases: 3",
        "No-Input-Timeout: 5000",
        "Speech-Complete-Timeout: 800",
        "Sensitivity-Level: 0.5",
        "Media-Type: audio/wav",
        "Accept: application/nlsml+xml",
        "Fetch-Timeout: 10000",
        "Vendor-Specific-Parameters: org.voxverify.refuse-early-speech=false",
    ];
    assert_eq!(answer(&mut call(), Verifier, "GET-PARAMS").1, verifier);
    let recorder = [
        "Sensitivity-Level: 0.5",
        "No-Input-Timeout: 5000",
        "Max-Time: 0",
        "Final-Silence: 2000",
        "Capture-On-Speech: false",
        "Media-Type: audio/wav",
        "Accept: audio/wav, audio/basic",
        "Fetch-Timeout: 10000",
        "Vendor-Specific-Parameters: ",
    ];
    assert_eq!(answer(&mut call(), Recorder, "GET-PARAMS").1, recorder);
}

#[test]
fn generic_headers_come_back_as_they_were_set() {
    let mut call = call();
    let set = "SET-PARAMS\nlogging-tag: ivr é 7\nCache-Control: max-age=5\nCache-Control: max-stale\nFetch-Timeout: 0\n\
               Set-Cookie: a=1; Domain=bank.example\nContent-Type: text/plain\n\
               Vendor-Specific-Parameters: com.example.a=\"x; y\";com.example.b=2\nVendor-Specific-Parameters: com.example.b=3";
    assert_eq!(call.outcome(Verifier, set), "200");
    call.wait(ms(4000));
    let get = "GET-PARAMS\nLogging-Tag:\nCache-Control:\nSet-Cookie:\nVendor-Specific-Parameters: com.example.a; com.example.b";
    let expected = [
        "Cache-Control: max-age=5, max-stale",
        "Logging-Tag: ivr é 7",
        "Set-Cookie: a=1; Domain=bank.example; Age=4",
        "Vendor-Specific-Parameters: com.example.a=\"x; y\";com.example.b=3",
    ];
    assert_eq!(answer(&mut call, Verifier, get).1, expected);
    assert_eq!(answer(&mut call, Recorder, "GET-PARAMS\nLogging-Tag:").1, ["Logging-Tag: "]);
}

#[test]
fn illegal_outranks_unsupported_which_outranks_an_unsupported_value_and_nothing_is_set() {
    let [illegal, foreign, beyond] = ["min-verification-SCORE: high", "Final-Silence: 5", "Media-Type: video/mp4"];
    let mut call = call();
    for (headers, status) in [(&[illegal, foreign, beyond][..], "404"), (&[foreign, beyond], "403"), (&[beyond], "409")]
    {
        let request = format!("SET-PARAMS\nNo-Input-Timeout: 1\n{}", headers.join("\n"));
        assert_eq!(answer(&mut call, Verifier, &request), (status.into(), vec![headers[0].to_string()]));
    }
    assert_eq!(answer(&mut call, Verifier, "GET-PARAMS\nNo-Input-Timeout:").1, ["No-Input-Timeout: 5000"]);
    assert_eq!(call.outcome(Verifier, "SET-PARAMS\nAccept-Charset: utf-8"), "201");
}

#[test]
fn values_are_held_to_their_grammar_and_range() {
    for (name, legal, illegal, unsupported) in [
        (
            "Min-Verification-Score",
            &["-1", "1.", ".5", "-0.25"][..],
            &["", ".", "-", "+1", "1e-1", "NaN", "1.1", "--1"][..],
            &[][..],
        ),
        (
            "Num-Max-Verification-Phrases",
            &["1", "9999999999999999999"],
            &["0", "-1", "1.0", "00000000000000000001"],
            &[],
        ),
        ("No-Input-Timeout", &["0", "3600000"], &["", "+5", "5 s", "1\nNo-Input-Timeout: 2"], &["3600001"]),
        ("Cache-Control", &["", "min-fresh=1"], &["no-cache", "max-age"], &[]),
        (
            "Accept",
            &["*/*", "text/plain, application/*;q=0.1", "xml"],
            &[],
            &["application/emma+xml", "*/*, application/nlsml+xml;q=0"],
        ),
        ("Set-Cookie", &["a=1, b=2"], &["no pair"], &[]),
        (
            "Vendor-Specific-Parameters",
            &["", "org.voxverify.refuse-early-speech=TRUE"],
            &["=1", "org.voxverify.refuse-early-speech=2"],
            &[],
        ),
    ] {
        for (values, status) in [(legal, "200"), (illegal, "404"), (unsupported, "409")] {
            for value in values {
                assert_eq!(
                    call().outcome(Verifier, &format!("SET-PARAMS\n{name}: {value}")),
                    status,
                    "{name}: {value}"
                );
            }
        }
    }
}

#[test]
fn get_params_echoes_unknown_and_request_level_names_without_values() {
    let reply = answer(&mut call(), Verifier, "GET-PARAMS\nNo-Input-Timeout:\nvoice-gender: x\nInput-Waveform-URI:");
    assert_eq!(reply, ("403".into(), vec!["voice-gender: ".into(), "Input-Waveform-URI: ".into()]));
}

#[test]
fn vendor_parameters_are_bounded_in_number_and_come_back_in_short_lines() {
    let mut call = call();
    let set = |n| format!("SET-PARAMS\nVendor-Specific-Parameters: com.example.p{n}={}", "v".repeat(100));
    assert!((0..64).all(|n| call.outcome(Recorder, &set(n)) == "200"));
    assert_eq!(call.outcome(Recorder, &set(64)), "409");
    let lines = answer(&mut call, Recorder, "GET-PARAMS\nVendor-Specific-Parameters:").1;
    assert!(lines.iter().all(|line| line.len() < 1000) && lines.concat().matches("com.example").count() == 64);
}
