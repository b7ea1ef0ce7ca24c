//! Reads recording metadata (RFC 7865), and the drafts and dialects that clients really send.
//!
//! Elements are known by their local names in any case, their order does not matter, and identifiers are opaque.

use roxmltree::{Document, Node};
use voxverify_common::text::{LONGEST_VALUE, bare, parameter};

use crate::message::{Message, uri_in};

/// Of participants, of streams and of a call's other identifiers, in one document or after any number.
pub(super) const MOST_ITEMS: usize = 64;
/// Elements that hold an identifier of the recorded call.
const CALL_IDS: [&str; 4] = ["sipSessionID", "callid", "extTrackingID", "ucid"];

/// One document: all that is known of a call, or what has changed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Metadata {
    pub(crate) is_partial: bool,
    pub(super) participants: Vec<Participant>,
    pub(super) streams: Vec<Stream>,
    pub(super) call_ids: Vec<String>,
    pub(super) hint: Option<Hint>,
}

/// What a document leaves unsaid is `None`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Participant {
    pub id: String,
    pub number: Option<String>,
    /// The identifiers of streams.
    pub sends: Option<Vec<String>>,
    pub receives: Vec<String>,
    pub is_calling: Option<bool>,
    pub has_left: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Stream {
    pub id: String,
    pub line: Option<LineName>,
    pub is_mixed: Option<bool>,
}

/// How metadata names a media line.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum LineName {
    Label(String),
    Position(usize),
}

/// What a vendor's extension says of the parties.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Hint {
    Calling(String),
    /// The number of the party that is not the one whose calls are recorded, if it is given. BroadWorks lists it second.
    Outside(Option<String>),
}

fn is(node: Node<'_, '_>, name: &str) -> bool {
    node.is_element() && node.tag_name().name().eq_ignore_ascii_case(name)
}

fn all<'a, 'x>(node: Node<'a, 'x>, name: &'static str) -> impl Iterator<Item = Node<'a, 'x>> {
    node.descendants().filter(move |it| is(*it, name))
}

/// With that of its children, since BroadWorks wraps identifiers in an element.
fn text(node: Node<'_, '_>) -> String {
    let whole: String = node.descendants().filter(Node::is_text).filter_map(|it| it.text()).collect();
    short(&whole)
}

fn short(text: &str) -> String {
    text.trim().chars().filter(|it| !it.is_control()).take(LONGEST_VALUE / 4).collect()
}

fn first_text(node: Node<'_, '_>, name: &'static str) -> Option<String> {
    all(node, name).next().map(text).filter(|it| !it.is_empty())
}

fn id_of(node: Node<'_, '_>, kind: &str) -> String {
    short(node.attribute(&*format!("{kind}_id")).or(node.attribute("id")).unwrap_or_default())
}

/// Whether the last thing that it says of an association is that it ended.
fn has_ended(node: Node<'_, '_>) -> bool {
    first_text(node, "disassociate-time").is_some_and(|end| first_text(node, "associate-time") <= Some(end))
}

/// The user part of an address, with or without a display name, a scheme and parameters.
pub fn number_in(address: &str) -> Option<String> {
    let uri = uri_in(address);
    let is_scheme = |(scheme, _): &(&str, &str)| ["sip", "sips", "tel"].contains(&&*scheme.to_ascii_lowercase());
    let user = uri.split_once(':').filter(is_scheme).map_or(uri, |(_, rest)| rest).split(['@', ';']).next()?;
    Some(short(&percent_encoding::percent_decode_str(user).decode_utf8_lossy())).filter(|it| !it.is_empty())
}

impl Metadata {
    /// The error never quotes the document, which names callers.
    pub fn parse(document: &str) -> Result<Self, String> {
        let document = voxverify_common::xml::text_of(document.trim().as_bytes()).map_err(|why| why.to_string())?;
        let tree = Document::parse(&document).map_err(|why| format!("the XML is malformed at {}", why.pos()))?;
        let root = tree.root_element();
        if !is(root, "recording") && !is(root, "recording_metadata") {
            return Err("its root is not a recording element".into());
        }
        let own = |name: &'static str| root.children().filter(move |it| is(*it, name));
        let mut metadata = Self {
            is_partial: first_text(root, "datamode").is_some_and(|it| it.eq_ignore_ascii_case("partial")),
            participants: own("participant").map(participant).collect(),
            streams: own("stream").map(stream).collect(),
            call_ids: CALL_IDS.iter().flat_map(|name| all(root, name)).map(|it| bare(&text(it)).into()).collect(),
            hint: hint(root),
        };
        for association in own("participantstreamassoc") {
            let streams = |name| all(association, name).filter(|_| !has_ended(association)).map(text);
            let participant = metadata.participant(id_of(association, "participant"));
            participant.sends.get_or_insert_default().extend(streams("send"));
            participant.receives.extend(streams("recv"));
        }
        for association in own("participantsessionassoc") {
            // One who leaves a session and joins another has been transferred, and is still there.
            *metadata.participant(id_of(association, "participant")).has_left.get_or_insert(true) &=
                has_ended(association);
        }
        let links = metadata.participants.iter().map(|it| it.sends.as_ref().map_or(0, Vec::len) + it.receives.len());
        if links.chain([metadata.participants.len(), metadata.streams.len()]).any(|count| count > MOST_ITEMS) {
            return Err(format!("it has more than {MOST_ITEMS} participants or streams"));
        }
        metadata.call_ids.retain(|it| !it.is_empty());
        Ok(metadata)
    }

    /// Cisco's network-based recording has headers in place of a document.
    pub(crate) fn from_headers(request: &Message) -> Option<Self> {
        let mut metadata = Self::default();
        for (number, header) in request.list("X-Cisco-Recording-Participant").take(MOST_ITEMS).enumerate() {
            let indexes = parameter(header, "media-index").unwrap_or_default().trim_matches('"').split([' ', ',']);
            let positions: Vec<usize> = indexes.filter_map(|it| it.parse().ok()).take(2).collect();
            metadata.streams.extend(positions.iter().map(|&position| Stream {
                id: position.to_string(),
                line: Some(LineName::Position(position)),
                is_mixed: None,
            }));
            metadata.participants.push(Participant {
                id: number.to_string(),
                number: number_in(header),
                sends: Some(positions.iter().map(usize::to_string).collect()).filter(|_| !positions.is_empty()),
                ..Participant::default()
            });
        }
        (!metadata.participants.is_empty()).then_some(metadata)
    }

    /// It is added if it is new.
    pub(super) fn participant(&mut self, id: String) -> &mut Participant {
        match self.participants.iter().position(|it| it.id == id) {
            Some(place) => &mut self.participants[place],
            None => self.participants.push_mut(Participant { id, ..Participant::default() }),
        }
    }
}

/// The drafts have a participant's streams and times inside it.
fn participant(node: Node<'_, '_>) -> Participant {
    let address = all(node, "nameID").find_map(|it| it.attribute("aor")).map(String::from);
    let sends: Vec<String> = all(node, "send").map(text).collect();
    let receives: Vec<String> = all(node, "recv").map(text).collect();
    Participant {
        id: id_of(node, "participant"),
        number: address.or_else(|| first_text(node, "aor")).as_deref().and_then(number_in),
        sends: (!sends.is_empty() || !receives.is_empty()).then_some(sends),
        receives,
        is_calling: first_text(node, "callingParty").map(|it| it.eq_ignore_ascii_case("true")),
        has_left: has_ended(node).then_some(true),
    }
}

fn stream(node: Node<'_, '_>) -> Stream {
    Stream {
        id: id_of(node, "stream"),
        line: first_text(node, "label").map(LineName::Label),
        is_mixed: first_text(node, "mode").map(|it| it.eq_ignore_ascii_case("mixed")),
    }
}

fn hint(root: Node<'_, '_>) -> Option<Hint> {
    let number = |name| first_text(root, name).as_deref().and_then(number_in);
    if is(root, "recording_metadata") {
        let is_outgoing = all(root, "origCall").next().is_some();
        return Some(Hint::Outside(number(if is_outgoing { "calledPartyNumber" } else { "callingPartyNumber" })));
    }
    number("fromhdr").or_else(|| number("callingPartyNumber")).map(Hint::Calling)
}
