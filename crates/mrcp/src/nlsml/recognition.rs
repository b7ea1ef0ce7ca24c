//! What a recognition puts in an NLSML document (RFC 6787 section 9.6).

use std::io;

use quick_xml::events::BytesText;

use super::{Xml, document, leaf};
use crate::names::wire_names;

wire_names!(InputType {
    Speech = "speech",
    Dtmf = "dtmf",
});

/// One meaning of the input.
#[derive(Clone, Debug, PartialEq)]
pub struct Interpretation {
    /// As the client named it.
    pub grammar: String,
    pub confidence: f32,
    pub instance: Instance,
    /// What was said or keyed.
    pub input: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Instance {
    Text(String),
    /// Each is an element.
    Slots(Vec<(&'static str, String)>),
}

/// `interpretations` are best first, and with none it is a no-match. Text that was interpreted has no `mode`.
pub fn write(interpretations: &[Interpretation], mode: Option<InputType>) -> Vec<u8> {
    let Some(best) = interpretations.first() else { return failure("nomatch", mode) };
    document(Some(&best.grammar), |xml| interpretations.iter().try_for_each(|it| interpretation(xml, it, mode)))
}

pub fn write_no_input() -> Vec<u8> {
    failure("noinput", None)
}

fn interpretation(xml: &mut Xml, interpretation: &Interpretation, mode: Option<InputType>) -> io::Result<()> {
    let Interpretation { grammar, confidence, instance, input } = interpretation;
    let confidence = format!("{confidence:.2}");
    let attributes = [("grammar", grammar.as_str()), ("confidence", &confidence)];
    xml.create_element("interpretation").with_attributes(attributes).write_inner_content(|xml| {
        match instance {
            Instance::Text(text) => leaf(xml, "instance", text)?,
            Instance::Slots(slots) => {
                let fill = |xml: &mut Xml| slots.iter().try_for_each(|(name, value)| leaf(xml, name, value));
                xml.create_element("instance").write_inner_content(fill)?;
            }
        }
        let mode = mode.map(|it| ("mode", it.name()));
        xml.create_element("input").with_attributes(mode).write_text_content(BytesText::new(input)).map(drop)
    })?;
    Ok(())
}

fn failure(name: &str, mode: Option<InputType>) -> Vec<u8> {
    let content = |xml: &mut Xml| {
        xml.create_element("instance").write_empty()?;
        let input = xml.create_element("input").with_attributes(mode.map(|it| ("mode", it.name())));
        input.write_inner_content(|xml| xml.create_element(name).write_empty().map(drop)).map(drop)
    };
    document(None, |xml| xml.create_element("interpretation").write_inner_content(content).map(drop))
}

/// The best interpretation's instance, as any server may have written it: each element's name and text, or with no
/// name its own text.
pub fn read(body: &[u8]) -> Result<Vec<(String, String)>, roxmltree::Error> {
    let text = String::from_utf8_lossy(body);
    let document = roxmltree::Document::parse(text.trim_start())?;
    let instance = document.descendants().find(|it| it.has_tag_name("instance"));
    let slot =
        |node: roxmltree::Node<'_, '_>| (node.tag_name().name().into(), node.text().unwrap_or_default().trim().into());
    let slots = instance.into_iter().flat_map(|it| it.children()).map(slot);
    Ok(slots.filter(|(name, text): &(String, String)| !name.is_empty() || !text.is_empty()).collect())
}
