//! What the services do with a document before they touch a line or the store, for the fuzzer.

use crate::webservices::xml::{self, Element};
use crate::webservices::{dpws, values};

/// Each element means the same when it is sent on inside another document, and every answer is well formed.
pub fn run_document(document: &[u8]) {
    if let Some(answer) = dpws::simulation::answer(document) {
        roxmltree::Document::parse(&answer.document()).unwrap();
    }
    let Ok(root) = xml::parse(document) else { return };
    let moved = xml::element("soap:Body").declaring(&[("soap", "urn:ours")]).with(root.clone()).document();
    compare(&root, roxmltree::Document::parse(&moved).unwrap().root_element().first_element_child().unwrap());
}

fn compare(read: &Element, written: roxmltree::Node<'_, '_>) {
    let name = written.tag_name();
    let text = read.text();
    assert_eq!(read.name(), (name.namespace().unwrap_or_default(), name.name()));
    assert_eq!(text, written.text().unwrap_or_default().trim());
    for time in [values::time(text), values::after(0, text)].into_iter().flatten() {
        assert!(values::time(&values::write_time(time)).is_some());
    }
    assert_eq!(read.children.len(), written.children().filter(roxmltree::Node::is_element).count());
    let children = written.children().filter(roxmltree::Node::is_element);
    read.children.iter().zip(children).for_each(|(read, written)| compare(read, written));
}
