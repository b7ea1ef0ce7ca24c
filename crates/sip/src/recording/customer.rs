//! Follows a call's metadata, and says which of its streams is the customer's.

use voxverify_access::StreamRules;

use super::metadata::{Hint, LineName, MOST_ITEMS, Metadata, Participant, Stream};

/// Avaya's stand-in for a party that has not answered yet.
const DUMMY: &str = "ASBCE";
const FIRST: &str = "first-participant";

/// An audio line that was accepted.
#[derive(Clone, Debug)]
pub struct RecordedLine {
    /// Among all the media lines.
    pub position: usize,
    pub label: Option<String>,
}

/// Who is where in a recorded call. Lines are given by their positions.
#[derive(Clone, Debug, PartialEq)]
pub enum Parties {
    AwaitingMetadata,
    /// The metadata names nobody who can be the customer.
    NoCustomer,
    Known(Customer),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Customer {
    /// It grows when another person becomes the customer.
    pub generation: u32,
    pub number: Option<String>,
    /// What chose her.
    pub rule: &'static str,
    /// `None` while she sends nothing.
    pub line: Option<usize>,
    pub is_mixed: bool,
    pub agent_line: Option<usize>,
}

/// The customer as she was last known.
struct Last {
    participant: Participant,
    line: Option<usize>,
    rule: &'static str,
    /// Those who have sent on another line than hers. None of them can take her place.
    others: Vec<String>,
    /// Whether she was only the first of some of the parties.
    is_provisional: bool,
}

/// All that a recording client has said of one call. Give it each document with `merge`, and then ask for the `parties`.
#[derive(Default)]
pub struct Roster {
    known: Metadata,
    has_snapshot: bool,
    /// Whether an update has named something that no snapshot had.
    has_missed_some: bool,
    last: Option<Last>,
    generation: u32,
}

impl Roster {
    pub fn merge(&mut self, update: Metadata) {
        if !update.is_partial {
            self.known = update;
            self.has_snapshot = true;
            self.has_missed_some = false;
            return;
        }
        let known = &mut self.known;
        for stream in update.streams {
            match known.streams.iter_mut().find(|it| it.id == stream.id) {
                Some(old) => {
                    old.line = stream.line.or(old.line.take());
                    old.is_mixed = stream.is_mixed.or(old.is_mixed);
                }
                None => known.streams.push(stream),
            }
        }
        for new in update.participants {
            let old = known.participant(new.id);
            if new.sends.is_some() {
                old.sends = new.sends;
                old.receives = new.receives;
            }
            old.number = new.number.or(old.number.take());
            old.is_calling = new.is_calling.or(old.is_calling);
            old.has_left = new.has_left.or(old.has_left);
        }
        known.call_ids.extend(update.call_ids);
        known.hint = update.hint.filter(|it| !matches!(it, Hint::Outside(None))).or(known.hint.take());
        self.hand_streams_over();
        // A session may be kept open for call after call.
        let known = &mut self.known;
        known.participants.retain(|it| it.has_left != Some(true));
        known.participants.truncate(MOST_ITEMS);
        known.streams.drain(..known.streams.len().saturating_sub(MOST_ITEMS));
        known.call_ids.drain(..known.call_ids.len().saturating_sub(MOST_ITEMS));
    }

    /// In RFC 8068's transfer, a newcomer sends streams that nothing describes, on the lines of the one who left.
    fn hand_streams_over(&mut self) {
        let Metadata { participants, streams, .. } = &mut self.known;
        let sent_by = |have_left: bool| {
            let senders = participants.iter().filter(move |it| (it.has_left == Some(true)) == have_left);
            senders.flat_map(|it| it.sends.iter().flatten())
        };
        let unknown: Vec<&String> = sent_by(false).filter(|id| streams.iter().all(|it| it.id != **id)).collect();
        let freed = sent_by(true).filter_map(|id| streams.iter().find(|it| it.id == *id));
        let heirs: Vec<Stream> =
            unknown.iter().zip(freed).map(|(&id, old)| Stream { id: id.clone(), ..old.clone() }).collect();
        self.has_missed_some |= !unknown.is_empty();
        streams.extend(heirs);
    }

    pub fn lacks_snapshot(&self) -> bool {
        !self.has_snapshot || self.has_missed_some
    }

    /// The identifiers that the recorded call has elsewhere.
    pub fn call_ids(&self) -> &[String] {
        &self.known.call_ids
    }

    pub fn parties(&mut self, lines: &[RecordedLine], rules: &StreamRules) -> Parties {
        let view = View { known: &self.known, lines };
        let labelled = lines.iter().find(|it| it.label.is_some() && it.label == rules.customer_label);
        let choice = match labelled {
            Some(line) => Some((view.senders(line.position).next(), "customer_label")),
            None => {
                let settled = self.last.as_ref().filter(|it| !it.is_provisional || !self.has_snapshot);
                view.choose(rules, settled).map(|(participant, rule)| (Some(participant), rule))
            }
        };
        let (participant, rule) = match (choice, &self.last) {
            (Some(choice), _) => choice,
            // Everyone leaves just before the BYE, and that is no change of customer.
            (None, Some(last)) if view.present().next().is_none() => (None, last.rule),
            (None, _) if !self.has_snapshot && self.known.participants.is_empty() => return Parties::AwaitingMetadata,
            (None, _) => return Parties::NoCustomer,
        };
        let line = match labelled {
            Some(line) => Some(line.position).filter(|_| participant.is_some() || !view.has_associations()),
            None => participant.and_then(|it| view.line_of(it)),
        };
        if let Some(participant) = participant {
            let is_same = |last: &Last| {
                let was = &last.participant;
                was.id == participant.id && (was.number.is_none() || was.number == participant.number)
            };
            self.generation += u32::from(self.last.as_ref().is_some_and(|last| !is_same(last)));
            let line = line.or(self.last.as_ref().and_then(|it| it.line));
            let is_other =
                |it: &&Participant| it.id != participant.id && view.line_of(it).is_some_and(|own| Some(own) != line);
            let mut others: Vec<String> = view.present().filter(is_other).map(|it| it.id.clone()).collect();
            let earlier = self.last.take().into_iter().flat_map(|it| it.others);
            others.extend(
                earlier.filter(|id| view.present().any(|it| it.id == *id) && !others.contains(id)).collect::<Vec<_>>(),
            );
            let is_provisional = rule == FIRST && !self.has_snapshot;
            self.last = Some(Last { participant: participant.clone(), line, rule, others, is_provisional });
        }
        let mut others = lines.iter().map(|it| it.position).filter(|&it| Some(it) != line);
        let is_sent = |position: &usize| view.senders(*position).next().is_some();
        Parties::Known(Customer {
            generation: self.generation,
            number: self.last.as_ref().and_then(|it| it.participant.number.clone()),
            rule,
            line,
            is_mixed: line.is_some_and(|line| view.is_mixed(line)),
            agent_line: others.clone().find(is_sent).or(others.next()),
        })
    }
}

/// The metadata beside the lines that it speaks of.
struct View<'a> {
    known: &'a Metadata,
    lines: &'a [RecordedLine],
}

impl<'a> View<'a> {
    fn present(&self) -> impl Iterator<Item = &'a Participant> + Clone + use<'a> {
        self.known.participants.iter().filter(|it| it.has_left != Some(true))
    }

    fn has_associations(&self) -> bool {
        self.known.participants.iter().any(|it| it.sends.is_some())
    }

    fn position_of(&self, stream: &Stream) -> Option<usize> {
        let is_named = |line: &&RecordedLine| match &stream.line {
            Some(LineName::Label(label)) => line.label.as_ref() == Some(label),
            Some(LineName::Position(position)) => line.position == *position,
            None => false,
        };
        self.lines.iter().find(is_named).map(|line| line.position)
    }

    fn positions_of<'b>(&'b self, ids: &'b [String]) -> impl Iterator<Item = usize> + 'b {
        self.known.streams.iter().filter(|it| ids.contains(&it.id)).filter_map(|it| self.position_of(it))
    }

    /// With no associations at all, participants and streams are in the same order; and one stream is everyone's.
    fn line_of(&self, participant: &Participant) -> Option<usize> {
        if self.has_associations() {
            return self.positions_of(participant.sends.as_deref()?).next();
        }
        let mut positions: Vec<usize> = self.known.streams.iter().filter_map(|it| self.position_of(it)).collect();
        if positions.is_empty() {
            positions = self.lines.iter().map(|it| it.position).collect();
        }
        let place = self.present().position(|it| it.id == participant.id)?;
        positions.get(if positions.len() == 1 { 0 } else { place }).copied()
    }

    fn senders(&self, line: usize) -> impl Iterator<Item = &'a Participant> {
        let also_sends =
            move |it: &Participant| self.positions_of(it.sends.as_deref().unwrap_or_default()).any(|own| own == line);
        self.present().filter(move |it| self.line_of(it) == Some(line) || also_sends(it))
    }

    /// Whoever hears a stream that she also sends is hearing a mix.
    fn is_mixed(&self, line: usize) -> bool {
        self.known.streams.iter().any(|it| it.is_mixed == Some(true) && self.position_of(it) == Some(line))
            || self.senders(line).count() > 1
            || self.senders(line).any(|it| self.positions_of(&it.receives).any(|heard| heard == line))
    }

    /// By the client's rules, then by the vendor's hint, then by who it was before, and only then the first.
    fn choose(&self, rules: &StreamRules, last: Option<&Last>) -> Option<(&'a Participant, &'static str)> {
        let has = |it: &Participant, test: &dyn Fn(&str) -> bool| it.number.as_deref().is_some_and(test);
        let is_agent = |it: &Participant| has(it, &|own| rules.agent_number.as_ref().is_some_and(|it| it.matches(own)));
        let fits = |it: &&Participant| has(it, &|own| rules.customer_number.as_ref().is_some_and(|it| it.matches(own)));
        let mut possible: Vec<_> = self.present().filter(|it| !has(it, &|own| own == DUMMY) && !is_agent(it)).collect();
        let mut narrowed_by = self.present().any(is_agent).then_some("agent_number");
        if possible.iter().any(fits) {
            possible.retain(fits);
            narrowed_by = Some("customer_number");
        }
        let hinted =
            self.hinted(rules.outbound, last.is_none()).and_then(|it| possible.iter().find(|own| own.id == it.id));
        let hers = last.and_then(|it| it.line);
        let is_heir = |it: &&&Participant| {
            hers.is_some() && self.line_of(it) == hers && last.is_some_and(|last| !last.others.contains(&it.id))
        };
        let heir = possible.iter().find(is_heir).map(|it| (it, "transfer"));
        let (chosen, rule) = match (hinted, last) {
            (Some(hinted), _) => (hinted, if rules.outbound { "outbound" } else { "vendor-hint" }),
            (None, Some(Last { participant: was, rule, .. })) => {
                let same = possible.iter().find(|it| it.id == was.id);
                let same = same.or(possible.iter().find(|it| it.number.is_some() && it.number == was.number));
                let only = possible.first().filter(|_| narrowed_by.is_some());
                same.map(|it| (it, *rule)).or(heir).or(only.map(|it| (it, "transfer")))?
            }
            (None, None) if rules.outbound && narrowed_by.is_none() => (possible.get(1)?, "outbound"),
            // If the first party has yet to answer, the one who is there is the agent.
            (None, None) if narrowed_by.is_none() && has(self.present().next()?, &|own| own == DUMMY) => return None,
            (None, None) => (possible.first()?, FIRST),
        };
        // It is no hold if someone else now sends on her line.
        let is_displaced = self.line_of(chosen).is_none() && hers.is_some_and(|it| self.senders(it).next().is_some());
        let (chosen, rule) = if is_displaced { heir? } else { (chosen, rule) };
        Some((chosen, narrowed_by.filter(|_| possible.len() == 1).unwrap_or(rule)))
    }

    /// The order of the participants tells something only at first.
    fn hinted(&self, outbound: bool, is_first: bool) -> Option<&'a Participant> {
        let numbered = |number: &String| self.present().find(|it| it.number.as_ref() == Some(number));
        let calling = match &self.known.hint {
            Some(Hint::Outside(number)) => {
                return number.as_ref().and_then(numbered).or(self.present().nth(1).filter(|_| is_first));
            }
            Some(Hint::Calling(number)) => numbered(number),
            None => None,
        };
        let calling = self.present().find(|it| it.is_calling == Some(true)).or(calling)?;
        if outbound { self.present().find(|it| it.id != calling.id) } else { Some(calling) }
    }
}
