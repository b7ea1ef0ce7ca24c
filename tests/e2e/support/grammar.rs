//! Matches text against the rules of grammars/mrcp.abnf, and makes up text that follows them.

use std::collections::{BTreeSet, HashMap};
use std::sync::LazyLock;

use abnf::types::{Node, Repeat, TerminalValues};
use rand::RngExt;
use rand::rngs::StdRng;

use super::project;

static RULES: LazyLock<HashMap<String, Node>> = LazyLock::new(|| {
    let rules = abnf::rulelist(&std::fs::read_to_string(project("grammars/mrcp.abnf")).unwrap()).unwrap();
    rules.iter().map(|rule| (rule.name().into(), rule.node().clone())).collect()
});

pub fn matches(rule: &str, text: &str) -> bool {
    let text: Vec<char> = text.chars().collect();
    ends(&RULES[rule], &text, [0].into()).contains(&text.len())
}

fn bounds(repeat: &Repeat) -> (usize, usize) {
    match *repeat {
        Repeat::Specific(count) => (count, count),
        Repeat::Variable { min, max } => (min.unwrap_or(0), max.unwrap_or(usize::MAX)),
    }
}

/// Every place where a match that begins at one of `starts` can end.
fn ends(node: &Node, text: &[char], starts: BTreeSet<usize>) -> BTreeSet<usize> {
    let step = |length: usize, fits: &dyn Fn(usize, char) -> bool| {
        let fits_at = |start: &&usize| (0..length).all(|n| text.get(**start + n).is_some_and(|&it| fits(n, it)));
        starts.iter().filter(fits_at).map(|start| start + length).collect()
    };
    match node {
        _ if starts.is_empty() => starts,
        Node::Rulename(name) => ends(&RULES[name], text, starts),
        Node::Group(node) => ends(node, text, starts),
        Node::Optional(node) => &ends(node, text, starts.clone()) | &starts,
        Node::Alternatives(nodes) => nodes.iter().flat_map(|node| ends(node, text, starts.clone())).collect(),
        Node::Concatenation(nodes) => nodes.iter().fold(starts, |starts, node| ends(node, text, starts)),
        Node::Repetition { repeat, node } => {
            let (least, most) = bounds(repeat);
            let mut reached = starts;
            let mut all = BTreeSet::new();
            for count in 0..=most.min(text.len()) {
                all.extend(reached.iter().filter(|_| count >= least));
                reached = ends(node, text, reached);
                if reached.is_empty() {
                    break;
                }
            }
            all
        }
        // Case counts here, though ABNF ignores it: some clients look headers up by exact name.
        Node::String(literal) => {
            step(literal.as_str().len(), &|n, it| char::from(literal.as_str().as_bytes()[n]) == it)
        }
        Node::TerminalValues(TerminalValues::Range(low, high)) => step(1, &|_, it| (*low..=*high).contains(&it.into())),
        Node::TerminalValues(TerminalValues::Concatenation(codes)) => {
            step(codes.len(), &|n, it| codes[n] == u32::from(it))
        }
        Node::Prose(_) => panic!("the grammar has no prose"),
    }
}

pub fn example(rule: &str, random: &mut StdRng) -> String {
    make(&RULES[rule], random)
}

fn make(node: &Node, random: &mut StdRng) -> String {
    let character = |code: u32| char::from_u32(code).unwrap_or('é');
    match node {
        Node::Rulename(name) => example(name, random),
        Node::Group(node) => make(node, random),
        Node::Optional(node) => (0..random.random_range(0..2)).map(|_| make(node, random)).collect(),
        Node::Alternatives(nodes) => make(&nodes[random.random_range(0..nodes.len())], random),
        Node::Concatenation(nodes) => nodes.iter().map(|node| make(node, random)).collect(),
        Node::Repetition { repeat, node } => {
            let (least, most) = bounds(repeat);
            (0..random.random_range(least..=if most > 20 { least + 4 } else { most }))
                .map(|_| make(node, random))
                .collect()
        }
        Node::String(literal) => literal.as_str().into(),
        Node::TerminalValues(TerminalValues::Range(low, high)) => character(random.random_range(*low..=*high)).into(),
        Node::TerminalValues(TerminalValues::Concatenation(codes)) => codes.iter().copied().map(character).collect(),
        Node::Prose(_) => panic!("the grammar has no prose"),
    }
}
