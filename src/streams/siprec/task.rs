//! The task of one recording session. It reads the RTP sockets, and gives their frames to the stream.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::time::Instant;

use tokio::sync::mpsc;
use tokio::time::sleep_until;
use tracing::Instrument;
use voxverify_audio::{Frame, Ports, Side, Stream, Timeline, Urgency};
use voxverify_sip::DialogId;
use voxverify_sip::recording::Customer;

use super::Line;
use crate::streams::feed::{Feed, Particulars, TICK};
use crate::streams::{Admission, Streams, hearing, span_of};

/// Frames that wait for metadata to say whose they are: the last 30 s of two sides.
const MOST_UNPLACED: usize = 3000;
/// The bound is above what a socket holds, and keeps a flood from prolonging the reading.
const LAST_READINGS: usize = 32;

pub(super) enum Mail {
    Update(Box<Update>),
    Bye,
}

/// All that a request has left agreed.
pub(super) struct Update {
    pub lines: Vec<Line>,
    pub new_ports: Vec<Ports>,
    pub customer: Option<Customer>,
    pub particulars: Particulars,
}

/// However the task ends, even by a panic, dropping this ends the dialog if it is still there.
pub(super) struct HangUp {
    pub dialog: DialogId,
    pub hang_ups: mpsc::UnboundedSender<DialogId>,
}

impl Drop for HangUp {
    fn drop(&mut self) {
        let _ = self.hang_ups.send(self.dialog);
    }
}

struct Leg {
    position: usize,
    stream: Stream,
    timeline: Timeline,
}

struct Task {
    began: Instant,
    feed: Feed,
    legs: Vec<Leg>,
    customer: Option<Customer>,
    /// Each with its line's position, and its place in the call.
    unplaced: VecDeque<(usize, u64, Frame)>,
}

pub(super) fn spawn(
    streams: &Streams,
    admission: Admission,
    first: Update,
    mail: mpsc::Receiver<Mail>,
    hang_up: HangUp,
) {
    let span = span_of(&admission.who);
    let feed = Feed::open(streams, admission, first.particulars.clone());
    let mut task = Task { began: Instant::now(), feed, legs: Vec::new(), customer: None, unplaced: VecDeque::new() };
    let running = async move {
        let ending = task.serve(first, mail).await;
        drop(hang_up);
        task.read_all();
        match ending {
            Ok(()) => task.feed.finish(),
            Err(why) => tracing::info!(why, "hanging up"),
        }
    };
    hearing::spawn(running.instrument(span));
}

impl Task {
    /// Ends well at the client's BYE, or when the stream is stopped. Otherwise it says why the call is given up.
    async fn serve(&mut self, first: Update, mut mail: mpsc::Receiver<Mail>) -> Result<(), &'static str> {
        self.handle_update(first)?;
        let mut stopped = std::pin::pin!(self.feed.stopped());
        let mut timer = std::pin::pin!(sleep_until(self.began.into()));
        loop {
            let due = self.legs.iter().filter_map(|leg| leg.stream.poll_timeout(Urgency::Relaxed));
            timer.as_mut().reset(due.fold(Instant::now() + TICK, Instant::min).into());
            tokio::select! {
                () = poll_fn(|context| Stream::poll_any(self.legs.iter_mut().map(|leg| &mut leg.stream), context)) => {}
                () = &mut timer => {}
                mail = mail.recv() => match mail {
                    Some(Mail::Update(update)) => self.handle_update(*update)?,
                    Some(Mail::Bye) => return Ok(()),
                    None => return Err("the session failed, or changes faster than it can be followed"),
                },
                why = &mut stopped => {
                    tracing::info!(why, "hanging up");
                    return Ok(());
                }
            }
            if !self.read() {
                self.feed.handle_timeout(Instant::now());
            }
        }
    }

    fn handle_update(
        &mut self,
        Update { lines, new_ports, customer, particulars }: Update,
    ) -> Result<(), &'static str> {
        // What waits in a socket was sent before the change.
        self.read_all();
        for ports in new_ports {
            let stream = Stream::open(ports).map_err(|_| "a socket failed")?;
            self.legs.push(Leg { position: 0, stream, timeline: Timeline::new(self.began) });
        }
        self.legs.retain_mut(|leg| {
            let Some(line) = lines.iter().find(|line| line.id == leg.stream.id) else { return false };
            leg.position = line.name.position;
            leg.stream.configure(line.settings.clone());
            true
        });
        self.customer = customer;
        self.feed.describe(particulars);
        let Some(customer) = &self.customer else { return Ok(()) };
        // The agent's side comes first, since echo is found by it.
        self.legs.sort_by_key(|leg| Some(leg.position) != customer.agent_line);
        let mut unplaced = Vec::from(std::mem::take(&mut self.unplaced));
        unplaced.sort_by_key(|(_, place, _)| *place);
        for (position, place, frame) in unplaced {
            side_of(customer, position)
                .into_iter()
                .for_each(|side| self.feed.hear(Instant::now(), side, place, &frame));
        }
        Ok(())
    }

    fn read_all(&mut self) {
        (0..LAST_READINGS).take_while(|_| self.read()).for_each(drop);
    }

    /// Returns whether some audio had to be left for the next reading.
    fn read(&mut self) -> bool {
        let Self { feed, legs, customer, unplaced, .. } = self;
        let mut is_behind = false;
        for Leg { position, stream, timeline } in legs {
            let behind = stream.read(|at, frame, _| {
                let place = timeline.place(at, frame);
                match customer.as_ref().map(|customer| side_of(customer, *position)) {
                    Some(Some(side)) => return feed.hear(at, side, place, frame),
                    Some(None) => {}
                    None => {
                        unplaced.drain(..unplaced.len().saturating_sub(MOST_UNPLACED - 1));
                        unplaced.push_back((*position, place, frame.clone()));
                    }
                }
                feed.note_audio(at);
            });
            while stream.poll_key().is_some() {}
            is_behind |= behind.is_some();
        }
        is_behind
    }
}

fn side_of(customer: &Customer, position: usize) -> Option<Side> {
    let sides = [(customer.line, Side::Customer), (customer.agent_line, Side::Agent)];
    sides.into_iter().find(|(line, _)| *line == Some(position)).map(|(_, side)| side)
}
