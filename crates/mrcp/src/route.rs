//! Keeps a channel's events from being lost when its client connects again (RFC 4145 section 6.2).

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::link::Link;
use crate::message::Message;

/// Where one channel's responses and events go once the connection of their request is gone.
///
/// Keep one for each channel, and have each request's responder `follow` it. A connection names its channel only with
/// a request, so they wait here until then. They are few, since no request is begun meanwhile.
#[derive(Clone, Default)]
pub struct Route(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    latest: Option<Link>,
    /// Connections of an earlier generation have been replaced, even if they still seem to be open.
    generation: u32,
    waiting: VecDeque<Box<Message>>,
}

impl Route {
    /// Returns the connection's generation.
    pub(crate) fn move_to(&self, link: &Link, replaces: bool) -> u32 {
        let mut state = self.state();
        state.generation += u32::from(replaces);
        state.latest = Some(link.clone());
        state.waiting = std::mem::take(&mut state.waiting).into_iter().filter_map(|it| link.send(it).err()).collect();
        state.generation
    }

    /// `own` is the connection that the request came on.
    pub(crate) fn send(&self, own: &Link, generation: u32, message: Box<Message>) {
        let State { latest, generation: present, waiting } = &mut *self.state();
        let links = [Some(own).filter(|_| generation == *present), latest.as_ref()];
        waiting.extend(links.into_iter().flatten().try_fold(message, |message, link| link.send(message).err()));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("nothing panics under this lock")
    }
}
