use std::path::Path;

use super::*;

const CLIENT: &str = "[[clients]]\nname = \"ivr\"\nnetworks = [\"192.0.2.0/24\"]\nrights = { \"*\" = [\"verify\"] }\n";

fn load(file: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("voxverify.toml");
    std::fs::write(&path, file).unwrap();
    let mut sources = Sources::default();
    sources.add_file(&path).map_err(|error| error.to_string())?;
    sources.add_variables(variables.iter().map(|(name, value)| (name.to_string(), value.to_string())));
    sources.add_flag("http", "127.0.0.1:3".into());
    Config::load(&sources).map_err(|error| error.to_string())
}

#[test]
fn a_flag_outranks_a_variable_which_outranks_the_file() {
    let file = "sip = \"127.0.0.1:1\"\nmrcp = \"127.0.0.1:1\"\nhttp = \"127.0.0.1:1\"\ndata_dir = \"data\"";
    let config = load(file, &[("VOXVERIFY_MRCP", "[::1]:2"), ("VOXVERIFY_HTTP", "127.0.0.1:2")]).unwrap();
    assert_eq!([config.sip, config.mrcp, config.http].map(|it| it.unwrap().port()), [1, 2, 3]);
    assert!(config.data_dir().is_absolute() && config.data_dir().ends_with("data"));
}

#[test]
fn lists_and_clients_can_come_from_variables() {
    let clients = r#"[{ name = "ivr", networks = ["::1"], rights = { default = ["enrol"] } }]"#;
    let config =
        load("", &[("VOXVERIFY_CLIENTS", clients), ("VOXVERIFY_ALLOW_URIS", "https://a.example/, file:///calls/")])
            .unwrap();
    assert_eq!((config.all_clients()[0].name.as_str(), config.allow_uris.len()), ("ivr", 2));
}

#[test]
fn loopback_is_trusted_until_a_client_is_named() {
    let names =
        |file: &str| load(file, &[]).unwrap().all_clients().into_iter().map(|client| client.name).collect::<Vec<_>>();
    assert_eq!([names(""), names(CLIENT)], [["loopback"], ["ivr"]]);
    assert_eq!(names(&format!("trust_loopback = true\nsip = \"0.0.0.0:5060\"\n{CLIENT}")), ["ivr", "loopback"]);
}

#[test]
fn each_mistake_is_named_with_its_place() {
    for (file, expected) in [
        ("\nrtp_port = \"1-2\"", "line 2: unknown setting `rtp_port`; the nearest is `rtp_ports`"),
        ("\n\nsip = 5060", "line 3): 5060 is not an address and port"),
        ("max_sessions = 0", "max_sessions ("),
        ("sip = ", "voxverify.toml, line 1: "),
        ("mrcp = \"0.0.0.0:1544\"", "mrcp listens off loopback, but no client is named"),
        ("rtp_address = \"::\"", "[[clients]]"),
        ("sip_tls = \"127.0.0.1:5061\"", "sip_tls needs both tls_certificate and tls_key"),
        ("sip = \"off\"", "both off"),
        ("trust_loopback = 'off'", "nobody could call"),
        ("log = 'loud'", "log ("),
        ("database = 'postgres://a/b?ssl_mode=verify-full'", "parameters may be"),
        ("allow_uris = [\"ftp://a.example/\"]", "is not a prefix"),
        (&CLIENT.replace("networks", "network"), "unknown key `network`; the nearest is `networks`"),
        (&CLIENT.replace("verify", "enroll"), "`enrol`"),
        (&CLIENT.replace("/24", "/33"), "is not an address, or a network"),
        (&CLIENT.repeat(2), "two clients are named ivr"),
        (&format!("{CLIENT}password = \"short\""), "shorter than 16"),
    ] {
        let error = load(file, &[]).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
    assert!(
        load("", &[("VOXVERIFY_MAX_SESSIONS", "many")])
            .unwrap_err()
            .starts_with("max_sessions (VOXVERIFY_MAX_SESSIONS)")
    );
}

#[test]
fn no_error_quotes_a_secret() {
    for file in [
        "key = 12345secret".into(),
        "database = 'mysql://a:12345@b/c'".into(),
        format!("{CLIENT}password = 12345"),
        format!("{CLIENT}password = \"12345"),
    ] {
        assert!(!load(&file, &[]).unwrap_err().contains("12345"), "{file}");
    }
}

#[test]
fn a_file_reads_alike_however_an_editor_saved_it() {
    let text = "# é\r\nmax_sessions = 7\r\n";
    let utf16 =
        |order: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(order).collect::<Vec<u8>>();
    for saved in [
        format!("\u{feff}{text}").into_bytes(),
        text.replace("\r\n", "\r").into_bytes(),
        b"# \x93r\xe9glage\x94\r\nmax_sessions = 7\r\n".to_vec(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        assert_eq!(load(saved, &[]).unwrap().max_sessions, 7);
    }
    assert!(load(b"\ndata_dir = \"caf\xe9\"", &[]).unwrap().data_dir().ends_with("café"));
    assert!(load(b"\ndata_dir = \"\xc8\xe2\xe0\xed\"", &[]).unwrap_err().contains("line 2 is not UTF-8"));
}

#[test]
fn the_manual_has_every_setting_with_its_default() {
    let manual = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/configuration.md")).unwrap();
    for (key, default) in Config::KEYS.iter().zip(Config::DEFAULTS) {
        let row = if default.is_empty() { format!("| `{key}` |") } else { format!("| `{key}` | `{default}` |") };
        assert!(manual.contains(&row), "{row}");
    }
    assert!(voxverify_access::Client::KEYS.iter().all(|key| manual.contains(&format!("| `{key}` |"))));
}

#[test]
fn the_packaged_file_is_valid_with_and_without_its_examples() {
    let file = include_str!("../../deploy/debian/voxverify.toml");
    assert!(load(file, &[]).unwrap().listeners().all(|(_, address)| address.ip().is_loopback()));
    let examples: Vec<_> = file.lines().map(|line| line.strip_prefix('#').unwrap_or(line)).collect();
    assert_eq!(load(examples.join("\n"), &[]).unwrap().listeners().count(), 6);
}
