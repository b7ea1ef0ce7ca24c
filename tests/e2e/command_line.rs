use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::pipe::Pipe;
use crate::support::server::BINARY;
use crate::support::web::get;
use crate::support::*;

fn serve(data: &std::path::Path) -> Command {
    let mut command = program();
    command
        .env("VOXVERIFY_SPOKEN_DIGITS", "false")
        .envs(["SIP", "MRCP", "HTTP"].map(|key| (format!("VOXVERIFY_{key}"), "127.0.0.1:0")));
    command.arg("serve").arg("--data-dir").arg(data);
    command
}

#[track_caller]
fn assert_fails(command: &mut Command, expected: &str) {
    let (code, printed) = outcome(command);
    assert!(code == 2 && printed.contains(expected), "{code} {printed}");
}

#[test]
fn a_taken_port_or_a_bad_setting_ends_the_start_and_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    for (key, address) in [("sip", udp.local_addr()), ("mrcp", tcp.local_addr()), ("http", tcp.local_addr())] {
        let address = address.unwrap().to_string();
        assert_fails(
            serve(folder.path()).args([&format!("--{key}"), &address]),
            &format!("{key}: cannot listen on {address}"),
        );
    }
    assert_fails(serve(folder.path()).args(["--rtp-ports", "9-1"]), "rtp_ports (--rtp-ports)");
    assert_fails(serve(folder.path()).args(["--sip", "0.0.0.0:0"]), "[[clients]]");
    assert_fails(serve(folder.path()).args(["--config", "absent.toml"]), "cannot read absent.toml");
    assert_fails(serve(folder.path()).env("VOXVERIFY_KEY", "1234"), "64 hexadecimal digits");
    assert_fails(serve(folder.path()).env("VOXVERIFY_MODELS_DIR", "absent"), "absent/campplus.pt");
}

#[test]
fn the_key_is_made_once_for_our_eyes_only_and_is_never_replaced() {
    let server = Server::on_sqlite();
    assert!(server.log().contains("back it up"));
    assert_eq!(server.path("data/key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    std::fs::rename(server.path("data/key"), server.path("saved")).unwrap();
    assert_fails(&mut serve(&server.path("data")), "restore the key");
    assert_fails(serve(&server.path("data")).env("VOXVERIFY_KEY", "ab".repeat(32)), "another key");
    let with_key = format!("database = 'off'\nkey_file = '{}'", server.path("saved").display());
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(server.path("data"), folder.path().join("data")).unwrap();
    assert!(!Server::start_in(folder, &with_key).log().contains("back it up"));
}

#[test]
fn the_server_is_alive_at_once_and_ready_only_when_the_engine_is() {
    let folder = tempfile::tempdir().unwrap();
    let [speaker, speech] = ["campplus.pt", "silero_vad.jit"].map(|name| folder.path().join(name));
    std::os::unix::fs::symlink(project(".assets/test-models/campplus.pt"), speaker).unwrap();
    // Opening a named pipe waits for a writer, so the engine never finishes loading.
    run(Command::new("mkfifo").arg(speech), b"");
    let address = vacant_address();
    let mut loading = serve(folder.path())
        .env("VOXVERIFY_MODELS_DIR", folder.path())
        .args(["--http", &address.to_string()])
        .spawn()
        .unwrap();
    eventually("the HTTP port", || std::net::TcpStream::connect(address).ok());
    let statuses = |address| ["/healthz", "/readyz"].map(|path| get(Pipe::tcp(address), path).brief());
    let while_loading = statuses(address);
    loading.kill().unwrap();
    loading.wait().unwrap();
    assert_eq!(while_loading, ["200", "503"]);
    assert_eq!(statuses(Server::start("").address("http")), ["200", "200"]);
}

#[test]
fn call_enrols_accepts_and_rejects_with_a_password() {
    let password = "a password of some length";
    let server = Server::start(&format!(
        "[[clients]]\nname = 'ivr'\npassword = '{password}'\nrights = {{ default = ['enrol', 'verify'] }}"
    ));
    let call = |arguments: &str| {
        let mut command = Command::new(BINARY);
        command
            .env("VOXVERIFY_PASSWORD", password)
            .args(["call", "--server", &server.address("sip").to_string()])
            .args(arguments.split(' '));
        command
    };
    assert_fails(call("verify a").arg(prompt("en", 2)), "asks for a password");
    assert_fails(call("--user ivr verify a").arg(prompt("en", 2)), "010 voiceprint-id-not-exist");
    assert_fails(call("--user ivr verify a").arg(project("Cargo.toml")), "Cargo.toml: not a WAV");
    assert_eq!(
        outcome(call("--user ivr enrol a").args([0, 1].map(|phrase| prompt("en", phrase)))),
        (0, "a: enrolled\n".into())
    );
    std::thread::scope(|scope| {
        for (options, speaker, code, decision) in
            [("--transport tcp --codec g722", "en", 0, "accepted"), ("--codec l16-16k", "it", 1, "rejected")]
        {
            let mut command = call(&format!("--user ivr {options} verify a"));
            scope.spawn(move || {
                let (exit, printed) = outcome(command.arg(prompt(speaker, 2)));
                assert!(exit == code && printed.starts_with(&format!("a: {decision} (score ")), "{printed}");
            });
        }
    });
}

#[test]
fn a_process_that_may_not_compile_kernels_says_so_at_the_start() {
    // PR_SET_MDWE, which is what systemd's MemoryDenyWriteExecute sets. Kernels before 6.3 lack it.
    let forbid = "import ctypes, os, sys; ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) and sys.exit(77); os.execv(sys.argv[1], sys.argv[1:])";
    let folder = tempfile::tempdir().unwrap();
    let usual = serve(folder.path());
    let mut python = Command::new("python3");
    python.args(["-c", forbid]).arg(usual.get_program()).args(usual.get_args()).current_dir(folder.path());
    let (code, printed) = outcome(python.envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?)))));
    assert!(code == 77 || (code == 2 && printed.contains("MemoryDenyWriteExecute")), "{code} {printed}");
}
