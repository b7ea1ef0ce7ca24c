//! Two nodes behind Kamailio on one PostgreSQL, under load, while each part fails in turn.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use socket2::Type;

use crate::support::call::endpoint;
use crate::support::pipe::Pipe;
use crate::support::postgres::Postgres;
use crate::support::proxy::Proxy;
use crate::support::sip::Dialog;
use crate::support::*;

const CALLERS: usize = 4;
const MOST_CALLS_EACH: usize = 150;
const IVR: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);

#[derive(Debug)]
struct Record {
    id: String,
    began: Instant,
    node: Option<IpAddr>,
    enrolled: bool,
    verified: bool,
    ended: Option<Instant>,
    failure: Option<String>,
}

struct Traffic {
    proxy: SocketAddr,
    calls: Mutex<Vec<Record>>,
    over: AtomicBool,
}

impl Traffic {
    fn update(&self, id: &str, change: impl FnOnce(&mut Record)) {
        change(self.calls.lock().unwrap().iter_mut().rfind(|it| it.id == id).unwrap());
    }

    /// It panics at the first thing that goes wrong.
    fn enrol_and_verify(&self, id: &str, speech: &[i16]) {
        let dial = Dial::default();
        let mut sip = Dialog::udp(IVR, self.proxy);
        let rtp = UdpSocket::bind((IVR, 0)).unwrap();
        let answer = sip.invite(&dial.offer(rtp.local_addr().unwrap().port()));
        assert_eq!(answer.brief(), "200", "INVITE");
        let node = endpoint(&answer, "application");
        self.update(id, |record| record.node = Some(node.ip()));
        let mut call = Call::new(dial, sip, &answer, Pipe::connect(Type::STREAM, IVR, node), rtp);
        call.train(id, "en");
        call.must(VERIFIER, "END-SESSION");
        self.update(id, |record| record.enrolled = true);
        call.start("verify", id);
        assert_eq!(call.speak(VERIFIER, "VERIFY\nSpeech-Complete-Timeout: 500", speech).decision(), "accepted");
        self.update(id, |record| record.verified = true);
        assert_eq!(call.sip.bye(), "200");
    }

    fn keep_calling(&self, caller: usize, speech: &[i16]) {
        for id in (0..MOST_CALLS_EACH).map(|number| format!("{caller}.{number}")) {
            if self.over.load(Ordering::Relaxed) {
                return;
            }
            let record = Record {
                id: id.clone(),
                began: Instant::now(),
                node: None,
                enrolled: false,
                verified: false,
                ended: None,
                failure: None,
            };
            self.calls.lock().unwrap().push(record);
            let panic = std::panic::catch_unwind(|| self.enrol_and_verify(&id, speech)).err();
            let failure = panic.map(|it| it.downcast::<String>().map_or("a panic".into(), |text| *text));
            let pause = Duration::from_millis(if failure.is_some() { 500 } else { 0 });
            self.update(&id, |record| (record.ended, record.failure) = (Some(Instant::now()), failure));
            std::thread::sleep(pause);
        }
    }

    fn await_call(&self, what: &str, wanted: impl Fn(&Record) -> bool) {
        eventually(what, || self.calls.lock().unwrap().iter().any(&wanted).then_some(()));
    }

    fn await_call_under_way(&self, node: IpAddr) {
        self.await_call("a call under way", |it| it.node == Some(node) && it.ended.is_none() && !it.enrolled);
    }

    /// Waits until each of the nodes has served a new call and all earlier ones have ended. Returns those that failed
    /// since `phase`.
    fn settle(&self, phase: Instant, nodes: &[IpAddr]) -> Vec<(Option<IpAddr>, String)> {
        let now = Instant::now();
        for &node in nodes {
            let served = |it: &Record| it.node == Some(node) && it.ended.is_some() && it.failure.is_none();
            self.await_call("a whole call", |it| it.began > now && served(it));
        }
        let calls = || self.calls.lock().unwrap();
        eventually("calls to end", || calls().iter().all(|it| it.began > now || it.ended.is_some()).then_some(()));
        calls()
            .iter()
            .filter(|it| it.ended > Some(phase))
            .filter_map(|it| Some((it.node, it.failure.clone()?)))
            .collect()
    }
}

/// Ends the traffic even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn the_proxy_carries_digests_calls_over_tcp_and_a_nodes_bye() {
    let clients = "trust_loopback = true\n[[clients]]\nname = 'ivr'\npassword = 'sixteen-characters'\nrights = { '*' = ['record'] }";
    let nodes = [clients.replace("true", "false"), clients.replace("true", "false"), clients.into()]
        .map(|it| Server::start(&it));
    let proxy = Proxy::start(&[nodes[0].address("sip"), nodes[1].address("sip")]);
    for transport in ["udp", "tcp"] {
        let words = format!("call --server {} --transport {transport} --user ivr record", proxy.address);
        let mut command = std::process::Command::new(crate::support::server::BINARY);
        command.current_dir(nodes[0].path("")).env("VOXVERIFY_PASSWORD", "sixteen-characters");
        run(command.args(words.split(' ')).arg(prompt("en", 2)).arg("out.wav"), b"");
    }

    let proxy = Proxy::start(&[nodes[2].address("sip")]);
    let mut sip = Dialog::udp(IVR, proxy.address);
    let offer = Dial::default().offer(9);
    assert_eq!([(); 2].map(|()| sip.invite(&offer).brief()), ["200"; 2]);
    nodes[2].must(&format!("session end {}", nodes[2].json("session list")[0]["id"].as_str().unwrap()));
    sip.hung_up();
}

#[test]
fn no_acknowledged_enrolment_or_result_is_lost_through_a_rolling_restart_a_kill_and_a_crash_of_the_database() {
    let mut postgres = Postgres::start("", |_| ());
    let database = postgres.new_database();
    let addresses = [(); 2].map(|()| IpAddr::from(new_loopback_address()));
    let client = "[[clients]]\nname = 'site'\nnetworks = ['127.0.0.0/8']\nrights = { '*' = ['verify', 'enrol'] }";
    let start = |at| Server::node(&database, &format!("sip = '{at}:15060'\nmrcp = '{at}:11544'\n{client}"));
    let mut nodes =
        std::thread::scope(|scope| addresses.map(|at| scope.spawn(move || start(at))).map(|it| it.join().unwrap()));
    let proxy = Proxy::start(&nodes.each_ref().map(|node| node.address("sip")));
    assert_eq!(Dialog::udp([127, 0, 0, 2].into(), proxy.address).transact("OPTIONS", "", "").brief(), "403");

    let traffic = Traffic { proxy: proxy.address, calls: Mutex::default(), over: false.into() };
    let speech = voice("en", 2);
    std::thread::scope(|scope| {
        let _stop = Stop(&traffic.over);
        let traffic = &traffic;
        let speech = &speech[..24_000];
        let phase = Instant::now();
        (0..CALLERS).for_each(|caller| drop(scope.spawn(move || traffic.keep_calling(caller, speech))));
        for (node, address) in nodes.iter_mut().zip(addresses) {
            traffic.await_call_under_way(address);
            node.signal(Signal::TERM);
            assert!(node.process.wait().unwrap().success());
            node.kill_and_restart();
            assert_eq!(traffic.settle(phase, &[address]), [], "the rolling restart");
        }

        traffic.await_call_under_way(addresses[0]);
        nodes[0].kill();
        let failures = traffic.settle(phase, &addresses[1..]);
        assert!(!failures.is_empty() && failures.iter().all(|(node, _)| *node == Some(addresses[0])), "{failures:?}");
        let phase = Instant::now();
        nodes[0].kill_and_restart();
        assert_eq!(traffic.settle(phase, &addresses), [], "the node's return");

        traffic.await_call_under_way(addresses[1]);
        postgres.crash();
        traffic.await_call("a call to fail", |it| it.ended > Some(phase) && it.failure.is_some());
        postgres.resume();
        let failures = traffic.settle(phase, &addresses);
        assert!(failures.iter().all(|(_, why)| why.contains("007") || why.contains("503")), "{failures:?}");
    });

    let calls = traffic.calls.into_inner().unwrap();
    let enrolled: Vec<&str> = calls.iter().filter(|it| it.enrolled).map(|it| it.id.as_str()).collect();
    let decisions = nodes[0].json("audit list --kind decision --limit 10000");
    for call in &calls {
        let recorded = decisions.as_array().unwrap().iter().filter(|entry| entry["voiceprint"] == call.id).count();
        assert!((usize::from(call.verified)..=1).contains(&recorded), "{recorded} entries for {call:?}");
    }
    for (node, phrase) in nodes.iter().zip(3..) {
        let mut call = Call::to(node);
        call.about(&enrolled.join(";"), "START-SESSION\nVerification-Mode: verify\nMin-Verification-Score: 0.5");
        // The best match's last utterance has a decision too.
        assert_eq!(call.verify_prompt("en", phrase).text().matches(">accepted<").count(), enrolled.len() + 1);
        node.must("audit check");
    }
    println!("{} calls, of which {} enrolled", calls.len(), enrolled.len());
}
