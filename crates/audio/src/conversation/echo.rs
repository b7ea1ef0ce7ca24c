//! Tells the agent's echo from the customer's own sound, by how the loudness of one side follows the other's.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use crate::endpointer::{Frame, SILENCE_DB};

/// All in frames. A block is judged with the one before it and the one after, so the customer is heard a second late.
const BLOCK: usize = 25;
/// An echo can seem to come first, since the two sides reach us by different ways.
const DELAYS: RangeInclusive<i64> = -10..=40;
/// Of the agent's side, which may be ahead by all that one reading of its socket brings.
const REMEMBERED: usize = 512;
const LEAST_COMPARED: usize = 20;
/// A room rings on for about this long, and fades by this much in each frame.
const TAIL: i64 = 10;
const FADE_DB: f32 = 3.0;

/// Fainter sound on the agent's side, in dBFS or below its own peak, has its echo lost in the line's noise.
const AUDIBLE_DB: f32 = -50.0;
const RANGE_DB: f32 = 25.0;
/// Two people's syllables seldom rise and fall together this well.
const LEAST_CORRELATION: f32 = 0.85;
/// Sound that rises and falls by less shows no delay.
const LEAST_SPREAD_DB: f32 = 3.0;
/// A copy that is louder is the original: the customer, with her echo on the agent's side.
const LOUDEST_ECHO_DB: f32 = 1.0;
/// A line carries some sounds back better than others.
const MARGIN_DB: f32 = 7.0;

/// How the agent's sound comes back.
#[derive(Clone, Copy)]
struct Path {
    delay: i64,
    gain_db: f32,
}

/// Holds the customer's frames until it can say which are echo.
pub(super) struct EchoFinder {
    /// Each level with its place, at that place modulo the length. Empty until the agent's side has been heard.
    agent: Vec<(u64, f32)>,
    /// The places and levels of the block that was judged last.
    judged: Vec<(u64, f32)>,
    held: VecDeque<(u64, Frame)>,
    /// How many of the held frames have been judged.
    released: usize,
    path: Option<Path>,
}

impl EchoFinder {
    pub fn new() -> Self {
        Self { agent: Vec::new(), judged: Vec::new(), held: VecDeque::new(), released: 0, path: None }
    }

    pub fn has_heard_agent(&self) -> bool {
        !self.agent.is_empty()
    }

    pub fn handle_agent(&mut self, place: u64, level_db: f32) {
        self.agent.resize(REMEMBERED, (u64::MAX, SILENCE_DB));
        self.agent[place as usize % REMEMBERED] = (place, level_db);
    }

    pub fn handle_customer(&mut self, place: u64, frame: Frame) {
        self.held.push_back((place, frame));
        if !self.has_heard_agent() {
            self.release_all();
        } else if self.held.len() >= 2 * BLOCK {
            self.release(BLOCK);
        }
    }

    pub fn release_all(&mut self) {
        self.release(self.held.len());
    }

    /// With whether the agent's sound accounts for it.
    pub fn poll_frame(&mut self) -> Option<(Frame, bool)> {
        self.released = self.released.checked_sub(1)?;
        let (place, frame) = self.held.pop_front()?;
        let is_echo = self.path.is_some_and(|path| frame.level_db <= self.loudest_echo(path, place) + MARGIN_DB);
        Some((frame, is_echo))
    }

    fn release(&mut self, count: usize) {
        self.released = count;
        if !self.has_heard_agent() {
            return;
        }
        let mut window = std::mem::take(&mut self.judged);
        let before = window.len();
        window.extend(self.held.iter().map(|(place, frame)| (*place, frame.level_db)));
        let kept = self.path.filter(|&path| !self.contradicts(path, &window));
        self.path = self.best_path(&window).or(kept);
        self.judged = window[before..before + count].to_vec();
    }

    fn agent_level(&self, place: u64, delay: i64) -> f32 {
        let known = place.checked_add_signed(-delay).map(|wanted| (wanted, self.agent[wanted as usize % REMEMBERED]));
        known.filter(|(wanted, (place, _))| wanted == place).map_or(SILENCE_DB, |(_, (_, level_db))| level_db)
    }

    fn loudest_echo(&self, Path { delay, gain_db }: Path, place: u64) -> f32 {
        let faded = |later: i64| self.agent_level(place, delay + later) - FADE_DB * (later - 1).max(0) as f32;
        (-1..=TAIL).map(faded).fold(SILENCE_DB, f32::max) + gain_db
    }

    /// The agent's level and the customer's, wherever the agent is loud enough to come back after this delay.
    fn pairs(&self, window: &[(u64, f32)], delay: i64) -> Vec<(f32, f32)> {
        let mut pairs: Vec<_> = window.iter().map(|&(place, own)| (self.agent_level(place, delay), own)).collect();
        let peak_db = pairs.iter().map(|(agent, _)| *agent).fold(SILENCE_DB, f32::max);
        pairs.retain(|(agent, _)| *agent >= AUDIBLE_DB.max(peak_db - RANGE_DB));
        pairs
    }

    /// A true path never leaves the customer's side much quieter than its echo.
    fn contradicts(&self, path: Path, window: &[(u64, f32)]) -> bool {
        let pairs = self.pairs(window, path.delay);
        let too_quiet = pairs.iter().filter(|(agent, own)| *own < agent + path.gain_db - 2.0 * MARGIN_DB).count();
        pairs.len() >= LEAST_COMPARED && 5 * too_quiet > pairs.len()
    }

    fn best_path(&self, window: &[(u64, f32)]) -> Option<Path> {
        let places = window.first()?.0.saturating_add_signed(-DELAYS.end())..=window.last()?.0;
        if places.take(REMEMBERED).all(|place| self.agent_level(place, 0) < AUDIBLE_DB) {
            return None;
        }
        let fit = |delay| fit(&self.pairs(window, delay)).map(|(fit, gain_db)| (fit, Path { delay, gain_db }));
        let (correlation, path) = DELAYS.filter_map(fit).max_by(|a, b| a.0.total_cmp(&b.0))?;
        (correlation >= LEAST_CORRELATION && path.gain_db <= LOUDEST_ECHO_DB).then_some(path)
    }
}

/// The correlation of the levels, and their mean difference.
fn fit(pairs: &[(f32, f32)]) -> Option<(f32, f32)> {
    if pairs.len() < LEAST_COMPARED {
        return None;
    }
    let mean = |of: &dyn Fn(f32, f32) -> f32| pairs.iter().map(|&(a, b)| of(a, b)).sum::<f32>() / pairs.len() as f32;
    let agent_db = mean(&|agent, _| agent);
    let own_db = mean(&|_, own| own);
    let agent_spread = mean(&|agent, _| (agent - agent_db).powi(2)).sqrt();
    let own_spread = mean(&|_, own| (own - own_db).powi(2)).sqrt();
    let together = mean(&|agent, own| (agent - agent_db) * (own - own_db));
    (agent_spread.min(own_spread) >= LEAST_SPREAD_DB).then(|| (together / agent_spread / own_spread, own_db - agent_db))
}
