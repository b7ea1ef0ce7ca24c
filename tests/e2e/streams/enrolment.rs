use super::*;

#[test]
fn an_enrolment_waits_for_consent_and_stores_the_customers_voice() {
    let server = bank("", &[]);
    server.must("repository set bank --require-consent true");
    let mut call = Fork::open(&server, "");
    call.converse(&talk("en", 0..20), &talk("fr", 0..20));
    call.stream.claim("new", "enrol");
    call.stream.await_gist("no-consent");
    server.must_exit(3, "voiceprint show -r bank new", "");
    assert_eq!(call.stream.ask("PUT /consent", json!({ "state": "given" })).0, 204);
    assert_eq!(call.stream.await_gist("enrolled")["decision"], "undecided");
    server.must("voiceprint verify -r bank new @en2");
    server.must_exit(1, "voiceprint verify -r bank new @fr2", "rejected");
}

#[test]
fn two_voices_are_never_one_voiceprint_nor_is_a_stranger_added_to_one() {
    let server = bank("", &["en"]);
    let mut call = Fork::open(&server, "");
    call.say(&[talk("it", 0..10), talk("ru", 0..10), vec![0; 2 * SECOND]].concat());
    call.stream.await_status("speech", |it| it["speech_seconds"].as_f64() > Some(15.0));
    call.stream.claim("new", "enrol");
    call.stream.await_gist("several-voices");
    call.say(&talk("ru", 10..30));
    call.stream.await_gist("enrolled");
    server.must("voiceprint verify -r bank new @ru2");
    server.must_exit(1, "voiceprint verify -r bank new @it2", "rejected");

    let mut impostor = Fork::open(&server, "&repository=bank&voiceprint=en&mode=enrol");
    impostor.say(&talk("it", 20..40));
    assert_eq!(gist(&impostor.hang_up()), "enrolment-refused");
    assert_eq!(server.json("voiceprint show -r bank en")["utterances"], 2);
}
