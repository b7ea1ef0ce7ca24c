//! `voxverify doctor`, and the files that go into packages.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::support::pipe::Identity;
use crate::support::postgres::new_database;
use crate::support::server::BINARY;
use crate::support::*;

const CLIENT: &str = "[[clients]]\nname = 'ivr'\nnetworks = ['192.0.2.0/24']\nrights = { '*' = ['verify'] }";

/// A line for each finding: its verdict, its check, and what was found. `settings` are variables, in lower case.
fn doctor(folder: &Path, settings: &str) -> String {
    let mut command = program();
    command.env("VOXVERIFY_SPOKEN_DIGITS", "false").current_dir(folder).args(["doctor", "--json"]);
    let all =
        "data_dir=data sip=127.0.0.1:0 mrcp=127.0.0.1:0 http=127.0.0.1:0".split(' ').chain(settings.split_whitespace());
    for (key, value) in all.map(|it| it.split_once('=').unwrap()) {
        command.env(format!("VOXVERIFY_{}", key.to_uppercase()), value);
    }
    let (code, printed) = outcome(&mut command);
    let findings: Vec<Value> = serde_json::from_str(&printed).unwrap();
    assert_eq!(code == 1, findings.iter().any(|it| it["verdict"] == "fault"), "{printed}");
    assert!(findings.iter().all(|it| (it["verdict"] == "ok") == it["mend"].is_null()), "{printed}");
    findings.iter().map(|it| format!("{} {}: {}\n", it["verdict"], it["check"], it["found"]).replace('"', "")).collect()
}

#[track_caller]
fn expect(report: &str, findings: &[(&str, &str)]) {
    for (start, text) in findings {
        assert!(report.lines().any(|line| line.starts_with(start) && line.contains(text)), "{start} {text}\n{report}");
    }
}

#[test]
fn the_model_for_digits_may_be_absent_but_not_damaged() {
    let folder = tempfile::tempdir().unwrap();
    expect(&doctor(folder.path(), "spoken_digits=true"), &[("ok digits", "Whisper runs")]);
    let elsewhere = "spoken_digits=true whisper_dir=.";
    expect(&doctor(folder.path(), elsewhere), &[("warning digits", "are refused")]);
    fs::write(folder.path().join("model.safetensors"), "<html>").unwrap();
    expect(&doctor(folder.path(), elsewhere), &[("fault digits", "not a whole safetensors file")]);
}

#[test]
fn what_live_calls_name_is_checked_against_the_store_and_webhooks_against_the_settings() {
    for database in ["off".to_string(), new_database()] {
        let server =
            Server::start(&format!("database = '{database}'\nallow_uris = ['http://127.0.0.1:9/']")).with_bank(&[]);
        server.must("webhook create desk http://127.0.0.1:9/events");
        let examine = |rules: &str, more: &str| {
            fs::write(server.path("doctor.toml"), format!("{CLIENT}\n[clients.streams]\n{rules}")).unwrap();
            doctor(&server.path(""), &format!("database={database} config=doctor.toml {more}"))
        };
        let report = examine("repository = 'bank'", "allow_uris=http://127.0.0.1:9/");
        expect(&report, &[("ok live calls", "ivr"), ("ok webhooks", "desk")]);
        let report = examine("repository = 'bnak'", "");
        expect(&report, &[("warning live calls", "repository bnak"), ("fault webhooks", "allow_uris")]);
        let twilio =
            "twilio = { auth_token = '0123456789abcdef0123456789abcdef', url = 'wss://voice.example/stream/twilio' }";
        let report = examine(&format!("repository = 'bank'\nannouncers = 'prompts'\n{twilio}"), "");
        expect(&report, &[("warning live calls", "group prompts of bank"), ("warning live calls", "only over TLS")]);
    }
}

#[test]
fn a_sound_host_has_no_fault_and_is_left_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    let report = doctor(folder.path(), "max_session=1");
    expect(&report, &[("ok libraries", "libtorch 2."), ("ok models", "campplus"), ("ok database", "is new")]);
    expect(
        &report,
        &[("warning settings", "VOXVERIFY_MAX_SESSIONS"), ("ok ports", "RTP"), ("ok addresses", "loopback")],
    );
    assert!(!report.contains("fault") && folder.path().read_dir().unwrap().next().is_none(), "{report}");
    expect(&doctor(folder.path(), "sip=nowhere"), &[("fault settings", "VOXVERIFY_SIP")]);
}

#[test]
fn each_fault_of_models_ports_addresses_and_certificates_is_found_in_one_run() {
    let folder = tempfile::tempdir().unwrap();
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let [ours, _] = ["server", "other"].map(|name| Identity::create(folder.path(), name));
    fs::write(folder.path().join("clients.toml"), CLIENT).unwrap();
    let settings = format!(
        "config=clients.toml models_dir=absent sip={} http=192.0.2.1:8080 rtp_ports=30000-30003 engine_workers=1000 \
         tls_certificate=server.pem tls_key=other.key ca_file=absent data_dir=clients.toml/data key=12",
        taken.local_addr().unwrap()
    );
    let findings = [
        ("fault models", "absent"),
        ("fault ports", "sip: cannot listen"),
        ("fault ports", "http: cannot listen"),
        ("warning ports", "enough for 2 calls"),
        ("warning processor", ""),
        ("fault certificates", "not the key of the certificate"),
        ("fault certificates", "ca_file"),
        ("fault data folder", "clients.toml"),
        ("fault key", "64 hexadecimal digits"),
    ];
    expect(&doctor(folder.path(), &settings), &findings);

    fs::set_permissions(&ours.key, PermissionsExt::from_mode(0o644)).unwrap();
    let settings = "config=clients.toml sip=0.0.0.0:0 rtp_advertise=127.0.0.1 sip_advertise=203.0.113.7:5060 \
        https=127.0.0.1:0 http_advertise=https://voice.example tls_certificate=server.pem tls_key=server.key";
    let findings = [
        ("fault addresses", "mrcp is on loopback"),
        ("fault addresses", "rtp_advertise tells peers 127.0.0.1"),
        ("warning addresses", "203.0.113.7, which is not an address of this host"),
        ("warning certificates", "CN=server expires at"),
        ("warning certificates", "voice.example"),
        ("warning certificates", "every user can read server.key"),
    ];
    expect(&doctor(folder.path(), settings), &findings);
    let expire = "x509 -in server.pem -signkey server.key -days -1 -out server.pem";
    run(Command::new("openssl").current_dir(folder.path()).args(expire.split(' ')), b"");
    expect(&doctor(folder.path(), settings), &[("fault certificates", "CN=server expired")]);
}

#[tokio::test]
async fn a_database_is_checked_against_the_key_the_model_and_this_version() {
    for database in ["off".to_string(), new_database()] {
        let server = Server::start(&format!("database = '{database}'")).with_bank(&["en"]);
        let examine = |more: &str| doctor(&server.path(""), &format!("database={database} {more}"));
        let findings = [("ok database", "1 voiceprints"), ("ok key", "data/key"), ("warning ports", "in use")];
        expect(&examine(&format!("sip={}", server.address("sip"))), &findings);
        expect(&examine(&format!("key={}", "00".repeat(32))), &[("fault database", "another key")]);
        fs::rename(server.path("data/key"), server.path("key")).unwrap();
        expect(&examine(""), &[("fault database", "its key is missing")]);
        for (change, verdict, finding) in [
            ("UPDATE format SET version = 1", "warning database", "migrates it"),
            ("UPDATE active_model SET model = 'newer'", "fault database", "another model, newer"),
            ("UPDATE format SET version = 99", "fault database", "has format 99"),
        ] {
            sqlx::raw_sql(change).execute(&mut server.database().await).await.unwrap();
            expect(&examine("key_file=key"), &[(verdict, finding)]);
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let database = new_database();
    expect(&doctor(folder.path(), &format!("database={database}")), &[("fault database", "fsync off")]);
    expect(&doctor(folder.path(), &format!("database={database}x")), &[("fault database", "does not exist")]);
    fs::write(folder.path().join("voiceprints.db"), "not a database ".repeat(100)).unwrap();
    expect(&doctor(folder.path(), "data_dir=."), &[("fault database", "not a database")]);
}

#[test]
fn each_command_has_a_man_page() {
    let folder = tempfile::tempdir().unwrap();
    run(Command::new(BINARY).arg("man-pages").arg(folder.path()), b"");
    let page = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(page("voxverify.1").contains("doctor") && page("voxverify-voiceprint-enrol.1").contains("repository"));
    assert!(page("voxverify-doctor.1").contains("It changes nothing"));
}
