//! A telephone line: a SIP address that takes one call with audio alone, and passes that audio to whoever listens.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use tokio::sync::broadcast;
use voxverify_access::Client;
use voxverify_audio::{Frame, Statistics};

/// Twenty seconds of audio. A listener that is further behind misses some.
const BACKLOG: usize = 1024;

#[derive(Clone)]
pub enum Heard {
    Call,
    /// With the time at which it came, and the stream's counts then.
    Frame(Instant, Arc<Frame>, Statistics),
    HungUp,
}

/// A SIP address for supervised capture. A call takes it with `occupy`, and a capture hears that call through `listen`.
/// Audio that nobody listens to is dropped.
pub struct Line {
    pub name: String,
    has_call: AtomicBool,
    /// A random number for the call whose audio it carries. That goes on for a moment after the dialog has ended.
    feeding: Mutex<Option<u64>>,
    audio: broadcast::Sender<Heard>,
}

impl Line {
    pub fn new(name: &str) -> Arc<Self> {
        let audio = broadcast::Sender::new(BACKLOG);
        Arc::new(Self { name: name.into(), has_call: false.into(), feeding: Mutex::default(), audio })
    }

    /// To call it, and to capture from it.
    pub fn is_open_to(&self, client: &Client) -> bool {
        client.may_use_line(&self.name)
    }

    pub fn has_call(&self) -> bool {
        self.has_call.load(Ordering::Acquire)
    }

    pub fn listen(&self) -> broadcast::Receiver<Heard> {
        self.audio.subscribe()
    }

    /// `None` if it has a call.
    pub(super) fn occupy(self: &Arc<Self>) -> Option<Occupancy> {
        (!self.has_call.swap(true, Ordering::AcqRel)).then(|| Occupancy { line: self.clone(), call: rand::random() })
    }

    fn feeding(&self) -> MutexGuard<'_, Option<u64>> {
        self.feeding.lock().expect("nothing panics under this lock")
    }
}

/// Dropping it frees the line. The dialog holds it, so the line is free before a BYE is answered.
pub(super) struct Occupancy {
    line: Arc<Line>,
    call: u64,
}

impl Occupancy {
    pub fn feed(&self) -> Feed {
        Feed { line: self.line.clone(), call: self.call }
    }

    /// A call whose offer is refused never gets here, and so does not end a capture that waits for one.
    pub fn answer(&self) {
        let mut feeding = self.line.feeding();
        let news = match feeding.replace(self.call) {
            Some(call) if call == self.call => vec![],
            Some(_) => vec![Heard::HungUp, Heard::Call],
            None => vec![Heard::Call],
        };
        news.into_iter().for_each(|heard| _ = self.line.audio.send(heard));
    }
}

impl Drop for Occupancy {
    fn drop(&mut self) {
        self.line.has_call.store(false, Ordering::Release);
    }
}

/// Carries one call's audio to its line, until it is dropped or the next call is answered.
pub(super) struct Feed {
    line: Arc<Line>,
    call: u64,
}

impl Feed {
    pub fn pass_on(&self, at: Instant, frame: &Frame, statistics: Statistics) {
        let feeding = self.line.feeding();
        if *feeding == Some(self.call) {
            let _ = self.line.audio.send(Heard::Frame(at, frame.clone().into(), statistics));
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let mut feeding = self.line.feeding();
        if feeding.take_if(|call| *call == self.call).is_some() {
            let _ = self.line.audio.send(Heard::HungUp);
        }
    }
}
