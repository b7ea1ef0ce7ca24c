mod buffer;
mod grammars;
mod negotiation;
mod parameters;
mod recognizer;
mod recorder;
mod states;
mod task;
mod verifier;

use proptest::prelude::*;
use voxverify_access::Client;
use voxverify_mrcp::Resource::{self, Recognizer, Recorder, Verifier};
use voxverify_mrcp::{Message, StartLine};
use voxverify_testing::{ms, seeded};

use super::job::Job;
use super::simulation::{Simulation, run_script};

const TRAIN: &str = "START-SESSION\nRepository-URI: r\nVoiceprint-Identifier: a\nVerification-Mode: train";
const VERIFY: &str = "START-SESSION\nRepository-URI: r\nVoiceprint-Identifier: a\nVerification-Mode: verify";

fn call() -> Simulation {
    Simulation::new(Client::loopback(), Resource::ALL)
}

fn opened(start: &str) -> Simulation {
    let mut call = call();
    assert_eq!(call.outcome(Verifier, start), "200");
    call
}

/// Such as "200", "200 IN-PROGRESS", "407 010" or "VERIFICATION-COMPLETE 000".
fn brief(message: &Message) -> String {
    let start = match &message.start {
        StartLine::Response { status, state, .. } => format!("{status} {}", state.name()).replace(" COMPLETE", ""),
        StartLine::Event { name, .. } | StartLine::Request { method: name, .. } => name.clone(),
    };
    message.headers.first("Completion-Cause").map_or(start.clone(), |cause| format!("{start} {}", &cause[..3]))
}

/// A RECOGNIZE with these headers, on a list of these grammars.
fn recognize(headers: &str, grammars: &str) -> String {
    format!("RECOGNIZE\n{headers}\nContent-Type: text/uri-list=>{grammars}")
}

/// The brief of a recognition's result, and then the text of each instance or of its first element.
fn recognised(message: &Message) -> String {
    let body = String::from_utf8_lossy(&message.body);
    let first_text = |rest: &str| rest.trim().trim_start_matches("<decision>").split('<').next().unwrap().to_string();
    let instances = body.split("<instance>").skip(1).map(first_text);
    [brief(message).replace("RECOGNITION-COMPLETE ", "")].into_iter().chain(instances).collect::<Vec<_>>().join(" ")
}

/// The cumulative utterance-length of a result.
fn length_in(message: &Message) -> u64 {
    let body = String::from_utf8_lossy(&message.body);
    body.rsplit("<utterance-length>").next().unwrap().split('<').next().unwrap().parse().unwrap()
}

fn duration_in(message: &Message, header: &str) -> u64 {
    message.headers.first(header).unwrap().rsplit('=').next().unwrap().parse().unwrap()
}

impl Simulation {
    /// All that has come, with no job finished for it.
    fn heard(&mut self) -> Vec<String> {
        self.receive().iter().map(brief).collect()
    }

    /// The last message, once all jobs are done.
    fn last(&mut self) -> Message {
        self.settle();
        self.receive().pop().unwrap()
    }

    fn ask(&mut self, resource: Resource, request: &str) -> Message {
        self.send(resource, request);
        self.last()
    }

    fn outcome(&mut self, resource: Resource, request: &str) -> String {
        brief(&self.ask(resource, request))
    }

    /// Speaks, and then is silent for two seconds, in which jobs take no time. Returns the last message.
    fn say(&mut self, milliseconds: u64) -> Message {
        self.speak(ms(milliseconds));
        self.pause(2000);
        self.last()
    }

    fn pause(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 20 {
            self.wait(ms(20));
            self.settle();
        }
    }

    /// Speaks to a request until it completes.
    fn utter(&mut self, resource: Resource, request: &str, milliseconds: u64) -> Message {
        assert_eq!(self.outcome(resource, request), "200 IN-PROGRESS");
        self.speak(ms(milliseconds));
        self.wait(ms(2000));
        self.last()
    }
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn each_request_gets_one_response_and_at_most_one_completion(script in prop::collection::vec(any::<u8>(), 0..160)) {
        run_script(&script);
    }
}
