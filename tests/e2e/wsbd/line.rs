//! Who may call a line, use it and listen to it.

use std::io::Read;
use std::time::Duration;

use super::*;
use crate::support::audio::voice;
use crate::support::pipe::{Identity, Pipe};
use crate::support::web::{exchange, login, send};

#[test]
fn a_line_takes_one_call_with_audio_alone() {
    let server = Server::start("wsbd_lines = 'desk'\nconnect_seconds = 1\nidle_seconds = 4");
    assert_eq!(Phone::ring(&server, Dial::default()).err().unwrap(), "488");
    assert_eq!(audio_only().invite(&server).1.brief(), "488");
    let mut phone = Phone::call(&server);
    assert_eq!(Phone::ring(&server, audio_only()).err().unwrap(), "486");
    assert!(phone.sip.pipe.receive_within(Duration::from_secs(2)).is_none(), "it needs no control connection");
    for _ in 0..20 {
        assert_eq!(phone.sip.bye(), "200");
        phone = Phone::call(&server);
    }
    phone.sip.hung_up();
}

#[test]
fn a_line_is_known_by_its_name_whatever_else_the_user_part_holds() {
    let server = Server::start("wsbd_lines = 'desk'");
    let _phone = Phone::call(&server);
    for user in ["desk;phone-context=bank.example@", "desk:secret@", "%64esk@"] {
        let mut second = audio_only().dialog(&server);
        second.user = user;
        assert_eq!(second.invite(&audio_only().offer(9)).brief(), "486", "{user}");
    }
}

#[test]
fn the_holder_hears_the_line_live_until_it_listens_anew_or_loses_the_lock() {
    let server = Server::start("wsbd_lines = 'desk'");
    let station = Workstation::locking(&server);
    let mut pipe = Pipe::tcp(server.address("http"));
    let template = between(&station.ask("GET info").0, &format!("<uri>{}", server.url()), "<").to_string();
    send(&mut pipe, &format!("GET {}\nConnection: close", template.replace("{sessionId}", &station.session)), "");
    pipe.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut heard = vec![0; 3000];
    pipe.socket.read_exact(&mut heard).unwrap();
    assert!(String::from_utf8_lossy(&heard).contains("audio/basic") && heard.ends_with(&[0xff; 2000]), "a heartbeat");
    let speech = &voice("en", 0)[8000..16_000];
    Phone::call(&server).say(speech);
    let mut second = Pipe::tcp(server.address("http"));
    send(&mut second, &format!("GET /wsbd/desk/preview/{}\nConnection: close", station.session), "");
    pipe.socket.read_to_end(&mut heard).unwrap();
    station.must("DELETE lock/$");
    second.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    second.socket.read_to_end(&mut Vec::new()).unwrap();
    // Mu-law has two zeros.
    let plain = |octets: &[u8]| octets.iter().map(|&it| if it == 0x7f { 0xff } else { it }).collect::<Vec<_>>();
    assert!(plain(&heard).windows(160).any(|it| it == plain(&PCMU.encode(speech)[1600..1760])));
}

#[test]
fn a_line_is_only_for_its_clients_and_never_for_a_web_page() {
    assert_eq!(["/wsbd/desk/info", "/dpws", "/dst?wsdl"].map(|path| Server::start("").get(path).0), ["404"; 3]);
    let folder = tempfile::tempdir().unwrap();
    let [ours, agent] = ["server", "agent"].map(|name| Identity::create(folder.path(), name));
    let settings = format!(
        "wsbd_lines = 'desk, other'\nwsbd_misspell_status = true\nhttps = '127.0.0.1:0'\ntls_certificate = 'server.pem'\ntls_key = 'server.key'
         [[clients]]\nname = 'agent'\ncertificates = ['{}']\nrights = {{ 'line:desk' = ['record'] }}
         [[clients]]\nname = 'booth'\npassword = 'sixteen-characters'\nrights = {{ 'line:other' = ['record'] }}
         [[clients]]\nname = 'ivr'\nnetworks = ['127.0.0.2']\nrights = {{ '*' = ['verify', 'record'] }}",
        agent.fingerprint()
    );
    let server = Server::start_in(folder, &settings);
    let ask = |own, request: &str| exchange(Pipe::tls(server.address("https"), &ours, own, &[]), request, "").brief();
    assert_eq!(
        ["desk", "other", "absent"].map(|line| ask(Some(&agent), &format!("GET /wsbd/{line}/info"))),
        ["200", "403", "404"]
    );
    for header in ["Origin: https://evil.example", "Origin: null", "Sec-Fetch-Site: cross-site"] {
        assert_eq!(ask(Some(&agent), &format!("POST /wsbd/desk/register\n{header}")), "403");
    }
    let right = login("booth", "sixteen-characters");
    let wrong = login("booth", "sixteen-charactera");
    assert_eq!(
        ["A: b", &wrong, &right].map(|header| ask(None, &format!("GET /wsbd/other/info\n{header}"))),
        ["401", "401", "200"]
    );
    assert_eq!(Phone::ring(&server, Dial { from: [127, 0, 0, 2].into(), ..audio_only() }).err().unwrap(), "403");

    let session =
        between(server.http(&format!("POST /wsbd/other/register\n{right}"), "").text(), "<sessionId>", "<").to_string();
    let misspelt =
        server.http(&format!("POST /wsbd/other/configure/{session}\n{right}"), &configuration(&[("a", "b")]));
    assert!(misspelt.text().contains(">noSuchParamter<"));
}
