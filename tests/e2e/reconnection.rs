//! Control connections that are shared, replaced and lost (RFC 4145, RFC 6787 section 4.5).

use std::time::Duration;

use crate::support::call::{endpoint, session_in};
use crate::support::control::Control;
use crate::support::pipe::Pipe;
use crate::support::*;

/// Longer than a client has to connect here, and than a call outlives its connection.
const GIVEN_UP: Duration = Duration::from_secs(6);

fn server() -> Server {
    Server::start("connect_seconds = 2")
}

fn connect_again(call: &mut Call) -> Control {
    let answer = call.sip.invite(&call.offer());
    assert!(answer.text().contains("a=connection:new"));
    std::mem::replace(&mut call.control, Control::new(Pipe::tcp(endpoint(&answer, "application"))))
}

#[test]
fn a_call_that_opened_a_connection_lives_on_though_another_uses_it_first() {
    let server = server();
    let mut owner = Call::to(&server);
    let sharing =
        Dial::default().offer(9).replace("connection:new", "connection:existing").replace("active", "holdconn");
    let (_dialog, answer) = eventually("the connection to be accepted", || {
        let mut dialog = Dial::default().dialog(&server);
        let answer = dialog.invite(&sharing);
        (answer.brief() == "200").then_some((dialog, answer))
    });
    assert!(answer.text().contains("a=connection:existing"));
    assert_eq!(owner.control.ask(&format!("{}@{VERIFIER}", session_in(&answer)), 1, "GET-PARAMS").brief(), "200");
    std::thread::sleep(GIVEN_UP);
    owner.last_request = 1;
    owner.must(VERIFIER, "GET-PARAMS");
}

#[test]
fn a_node_that_has_no_connection_from_the_client_asks_for_a_new_one() {
    let server = server();
    let answer = Dial::default().dialog(&server).invite(&Dial::default().offer(9).replace(":new", ":existing"));
    assert!(answer.text().contains("a=connection:new") && !answer.text().contains("existing"), "{}", answer.text());
}

#[test]
fn after_offering_a_new_connection_a_client_may_close_the_old_one_or_keep_to_it() {
    let server = server();
    let [mut replacing, mut keeping] = [(); 2].map(|()| Call::to(&server));
    replacing.must(VERIFIER, "GET-PARAMS");
    keeping.must(VERIFIER, "GET-PARAMS");
    drop(connect_again(&mut replacing));
    keeping.sip.invite(&keeping.offer());
    std::thread::sleep(GIVEN_UP);
    replacing.must(VERIFIER, "GET-PARAMS");
    keeping.must(VERIFIER, "GET-PARAMS");
}

#[test]
fn a_completion_follows_the_client_to_its_new_connection() {
    let server = server();
    for closes_the_old in [true, false] {
        let mut call = Call::to(&server);
        call.start("train", "a");
        call.must(VERIFIER, "VERIFY\nStart-Input-Timers: false\nNo-Input-Timeout: 100");
        let _old = Some(connect_again(&mut call)).filter(|_| !closes_the_old);
        call.must(VERIFIER, "START-INPUT-TIMERS");
        assert_eq!(call.completion().brief(), "VERIFICATION-COMPLETE 002");
    }
}

#[test]
fn a_sip_request_is_answered_on_a_connection_that_is_half_closed() {
    let server = server();
    let mut dialog = sip::Dialog::new(Pipe::tcp(server.address("sip")), "TCP");
    let request = dialog.request("OPTIONS", "", "");
    dialog.pipe.send(request.as_bytes());
    dialog.pipe.socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(dialog.pipe.receive().brief(), "200");
}
