//! Checks and reads XML with xmllint.

use std::process::Command;

use super::{project, run};

/// With XML_SAMPLES=DIR each document is also saved there, to be checked against the published schemas by hand.
pub fn keep_sample(kind: &str, document: &[u8]) {
    if let Some(folder) = std::env::var_os("XML_SAMPLES") {
        let name = format!("{kind}-{:016x}.xml", rand::random::<u64>());
        std::fs::write(std::path::Path::new(&folder).join(name), document).unwrap();
    }
}

/// `grammar` is a file in grammars/.
#[track_caller]
pub fn validate(grammar: &str, document: &[u8]) {
    let kind = if grammar.ends_with(".rng") { "--relaxng" } else { "--schema" };
    run(
        Command::new("xmllint").args(["--noout", "--nonet", kind]).arg(project("grammars").join(grammar)).arg("-"),
        document,
    );
}

/// Each element in a SOAP body as a document of its own, with the envelope's namespaces.
pub fn contents(envelope: &str) -> Vec<String> {
    let document = roxmltree::Document::parse(envelope).unwrap();
    let root = document.root_element();
    let body = document.descendants().find(|it| it.has_tag_name("Body")).unwrap();
    let declared =
        root.namespaces().map(|it| format!(" xmlns:{}='{}'", it.name().unwrap(), it.uri())).collect::<String>();
    let alone = |text: &str| {
        let (name, rest) = text.split_at(text.find([' ', '/', '>']).unwrap());
        format!("{name}{declared}{rest}")
    };
    body.children().map(|child| alone(&envelope[child.range()])).collect()
}
