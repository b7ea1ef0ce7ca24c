//! `evaluate` and `calibrate`, on the five test voices.

use std::fs;
use std::process::Command;

use serde_json::Value;
use tch::{CModule, Tensor};

use crate::support::*;

const SPEAKERS: [(&str, &str); 5] = [("en", "f"), ("fr", "f"), ("it", "m"), ("ru", "f"), ("it-menardi", "f")];
const TABLES: &str = "--enrol enrol.csv --trials trials.csv --speakers speakers.csv --seconds 2";

/// The same trials as tables and as Kaldi's files.
fn write_lists(server: &Server, tests: std::ops::Range<usize>) {
    let mut files = std::collections::BTreeMap::<_, String>::new();
    let mut add = |name, line: String| *files.entry(name).or_default() += &(line + "\n");
    for (name, header) in
        [("enrol.csv", "voiceprint,file"), ("trials.csv", "voiceprint,file,label"), ("speakers.csv", "speaker,sex")]
    {
        add(name, header.into());
    }
    for (speaker, sex) in SPEAKERS {
        add("speakers.csv", format!("{speaker},{sex}"));
        add("spk2gender", format!("{speaker} {sex}"));
        for phrase in 0..tests.end {
            let file = prompt(speaker, phrase).display().to_string();
            add("wav.scp", format!("{speaker}_{phrase} {file}"));
            if phrase < tests.start {
                add("enrol.csv", format!("{speaker},{file}"));
                add("utt2spk", format!("{speaker}_{phrase} {speaker}"));
            }
            for (claimed, _) in SPEAKERS.iter().filter(|_| tests.contains(&phrase)) {
                let label = if *claimed == speaker { "target" } else { "nontarget" };
                add("trials.csv", format!("{claimed},{file},{label}"));
                add("trials", format!("{claimed} {speaker}_{phrase} {label}"));
            }
        }
    }
    files.into_iter().for_each(|(name, content)| fs::write(server.path(name), content).unwrap());
}

#[test]
fn tables_and_kaldi_lists_give_the_same_report_and_plots() {
    let server = Server::start("");
    write_lists(&server, 2..4);
    let report = server.json(&format!("evaluate {TABLES}"));
    assert_eq!(
        report,
        server.json("evaluate --enrol utt2spk --trials trials --speakers spk2gender --wav-scp wav.scp --seconds 2")
    );
    let condition = &report["conditions"][0];
    assert!(
        condition["all"]["targets"] == 10
            && condition["all"]["nontargets"] == 40
            && condition["by_sex"]["m"]["targets"] == 2
    );
    assert!(condition["all"]["eer"]["value"].as_f64().unwrap() < 0.1, "{}", condition["all"]);
    run(
        Command::new("xmllint").arg("--noout").args(["det.svg", "scores.svg"]).current_dir(server.path("evaluation")),
        b"",
    );

    fs::write(server.path("trials.csv"), "voiceprint,file,label\nen,a.wav,maybe\n").unwrap();
    server.must_exit(2, &format!("evaluate {TABLES}"), "trials.csv, line 2: the label \"maybe\"");
}

#[test]
fn a_report_follows_the_number_enrolled_and_says_what_it_lacks() {
    let server = Server::start("");
    write_lists(&server, 2..4);
    let report = server.json(&format!("evaluate {TABLES} --enrolled 1,4,6 --draws 3"));
    let drawn = |place: usize| {
        ["enrolled", "voices", "targets", "nontargets"].map(|it| report["by_enrolled"][place][it].as_f64().unwrap())
    };
    assert_eq!([drawn(0), drawn(1)], [[1.0, 1.0, 6.0, 24.0], [4.0, 4.0, 24.0, 96.0]]);
    assert_eq!(report["self_calibrated_on"], 5);
    assert_eq!(report["notes"][0], "There are no rates for 6 enrolled at 2 s: the lists have fewer speakers.");
    let fixed = server.json(&format!("evaluate {TABLES} --self-calibrate false"));
    assert!(fixed["self_calibrated_on"].is_null() && fixed["conditions"] != report["conditions"]);

    let four = ["en", "fr"].map(|claimed| {
        let label = |speaker| if speaker == claimed { "target" } else { "nontarget" };
        ["en", "fr"].map(|it| format!("{claimed},{},{}\n", prompt(it, 2).display(), label(it))).concat()
    });
    fs::write(server.path("trials.csv"), format!("voiceprint,file,label\n{}", four.concat())).unwrap();
    let printed = server.must("evaluate --enrol enrol.csv --trials trials.csv --speakers speakers.csv --seconds 3");
    assert!(
        printed.contains("0.00 (0.00-65.77)") && !printed.contains("-0.00)") && !printed.contains("-0.0)"),
        "{printed}"
    );
    for reason in ["There are no rates at 2 x 3 s", "needs 1000 nontarget trials", "scale is provisional"] {
        assert!(printed.contains(reason), "{printed}");
    }
}

#[test]
fn a_calibration_from_few_trials_comes_with_a_warning_and_serves_a_repository() {
    let server = Server::start("").with_bank(&["en"]);
    write_lists(&server, 2..8);
    server.must_exit(
        0,
        &format!("calibrate {TABLES} --output own.json"),
        "120 nontarget trials are too few to fix the rate of 1%",
    );
    let score = || {
        serde_json::from_str::<Value>(&server.cli("voiceprint verify -r bank en @it2 --json").1).unwrap()["score"]
            .as_f64()
            .unwrap()
    };
    let before = score();
    assert_eq!(server.json("repository calibrate bank own.json")["calibrated"], true);
    assert!(score() != before && score() > -1.0);
}

#[test]
fn an_operator_calibrates_another_model_rebuilds_beside_the_server_and_serves_with_it() {
    let mut server = Server::start("").with_bank(&["en"]);
    write_lists(&server, 2..8);
    let mut long_term_spectrum = |inputs: &[Tensor]| {
        let levels =
            (inputs[0].view([32, 256]).fft_rfft(None, 1, "backward").abs().mean_dim(0, false, None) + 1e-3).log();
        vec![&levels - levels.mean(None)]
    };
    let example = Tensor::zeros([1, 8192], tch::kind::FLOAT_CPU);
    let traced = CModule::create_by_tracing("Spectrum", "forward", &[example], &mut long_term_spectrum);
    traced.unwrap().save(server.path("spectrum.pt")).unwrap();
    let manifest = "file = 'spectrum.pt'\nfront_end = 'waveform'\nsample_rate = 8000\ndimension = 129\nwindow = 8192\ncalibration = 'scale.json'";
    fs::write(server.path("model.toml"), manifest).unwrap();

    server.must_exit(2, "rebuild --model model.toml", "`voxverify calibrate --model` makes it");
    server.must(&format!("calibrate {TABLES} --model model.toml --output scale.json"));
    server.must_exit(0, "rebuild --model model.toml", "Switched 1 voiceprints");
    server.must_exit(2, "voiceprint verify -r bank en @en2", "another model");
    server.kill();
    server.must_exit(2, "serve", "serve with that model");
    let settings = fs::read_to_string(server.path("settings.toml")).unwrap();
    fs::write(server.path("settings.toml"), settings + "model = 'model.toml'").unwrap();
    server.kill_and_restart();
    let score = |test| server.json(&format!("voiceprint verify -r bank en {test} --threshold -1"))["score"].as_f64();
    assert!(score("@en2") > score("@it2"));
}

#[test]
fn replays_and_calls_with_an_agent_are_measured_when_asked_for() {
    let server = Server::start("");
    write_lists(&server, 2..4);
    let report = server.json(&format!("evaluate {TABLES} --replay --two-voices"));
    let voices = &report["two_voices"];
    assert_eq!(
        ["mixes", "found", "one_voice_files", "one_voice_refused", "enrolled"].map(|name| &voices[name]),
        [5, 5, 10, 0, 5]
    );
    assert!(voices["mixed_eer"]["value"].as_f64().unwrap() <= voices["clean_eer"]["value"].as_f64().unwrap() + 0.1);
    assert_eq!(["replayed", "caught"].map(|name| &report["replays"][name]), [10, 10]);
}

#[test]
fn digits_are_measured_as_strings_as_challenges_and_as_voices() {
    let server = Server::start(DIGITS);
    write_lists(&server, 2..3);
    fs::write(server.path("a.wav"), audio::convert(&spoken("058316"), "-t wav")).unwrap();
    fs::write(server.path("digits.csv"), "file,speaker,digits\na.wav,en,058316\na.wav,en,958316\n").unwrap();
    let report = &server.json(&format!("evaluate {TABLES} --digits digits.csv"))["digits"];
    let tally = |name: &str| ["count", "of"].map(|it| report[name][it].as_u64().unwrap());
    let names = ["recognised_with_length", "right_refused", "one_wrong_passed", "random_passed", "joined_accepted"];
    assert_eq!(names.map(tally), [[1, 2], [1, 2], [1, 108], [0, 2000], [0, 4]]);
    assert!(report["speakers"]["targets"] == 1 && report["speakers"]["nontargets"] == 4, "{report}");

    fs::write(server.path("digits.csv"), "file,speaker,digits\na.wav,en,5.8316E+4\n").unwrap();
    server.must_exit(
        2,
        &format!("evaluate {TABLES} --digits digits.csv"),
        "digits.csv, line 2: expected 1 to 20 digits",
    );
}

#[test]
fn usual_headings_and_labels_with_a_channel_and_bad_files_give_the_same_rates() {
    let server = Server::start("");
    write_lists(&server, 2..4);
    let clean = server.json(&format!("evaluate {TABLES}"));
    let mut trials = fs::read_to_string(server.path("trials.csv")).unwrap();
    for (speaker, _) in SPEAKERS {
        let [own, other] = [speaker, if speaker == "it" { "en" } else { "it" }].map(|it| prompt(it, 2));
        let length = format!("{}s", voice(speaker, 2).len());
        let stereo = format!("{speaker}.wav");
        run(
            Command::new("sox").arg("-M").args([&other, &own, &server.path(&stereo)]).args(["trim", "0", &length]),
            b"",
        );
        trials = trials.replace(own.to_str().unwrap(), &stereo);
    }
    let trials = trials
        .replace("voiceprint,file,label", "speaker_id,path,Genuine?")
        .replace("nontarget", "0")
        .replace("target", "1");
    fs::write(server.path("page.wav"), "<html>").unwrap();
    fs::write(server.path("trials.csv"), trials + "en,page.wav,1\nfr,absent.wav,impostor\n").unwrap();
    server.must_exit(0, &format!("evaluate {TABLES}"), "choose the caller's with --channel");
    server.must_exit(0, &format!("evaluate {TABLES} --channel 2"), "2 of the 52 trials were left out");
    let report: Value = serde_json::from_slice(&fs::read(server.path("evaluation/report.json")).unwrap()).unwrap();
    assert_eq!(report["conditions"][0]["histograms"], clean["conditions"][0]["histograms"]);
    assert!(report["notes"].to_string().contains("absent.wav"), "{}", report["notes"]);

    write_lists(&server, 2..8);
    let enrolments = fs::read_to_string(server.path("enrol.csv")).unwrap();
    fs::write(server.path("enrol.csv"), enrolments + "en,page.wav\n").unwrap();
    server.must_exit(0, &format!("calibrate {TABLES} --channel 2 --output own.json"), "Left out: cannot read page.wav");
}

#[test]
fn a_list_can_name_one_speaker_of_a_call() {
    let server = Server::start("");
    let turns = [("it", 0), ("it", 1), ("en", 0), ("en", 1)].map(|(speaker, phrase)| prompt(speaker, phrase));
    run(Command::new("sox").args(turns).arg(server.path("call.wav")), b"");
    fs::write(server.path("enrol.csv"), "id,file,speaker\nit,call.wav,1\nen,call.wav,2\nen,call.wav,3").unwrap();
    let trial = |claimed, speaker| format!("{claimed},{},{}\n", prompt(speaker, 2).display(), claimed == speaker);
    let trials = ["it", "en"].map(|claimed| ["it", "en"].map(|speaker| trial(claimed, speaker)).concat()).concat();
    fs::write(server.path("trials.csv"), format!("id,file,label\n{trials}")).unwrap();
    server.must_exit(
        0,
        "evaluate --enrol enrol.csv --trials trials.csv --seconds 3",
        "speaker 3: the audio has 2 speakers",
    );
    let report: Value = serde_json::from_slice(&fs::read(server.path("evaluation/report.json")).unwrap()).unwrap();
    let rates = &report["conditions"][0]["all"];
    assert_eq!(["false_accepts", "false_rejects"].map(|name| rates[name][0]["value"].as_f64()), [Some(0.0); 2]);
}
