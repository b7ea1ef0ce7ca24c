//! Results in NLSML: the document, and what a verification puts in it (RFC 6787 section 11.5.2).

pub mod recognition;

use std::fmt::Display;
use std::io;
use std::time::Duration;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

pub const MEDIA_TYPE: &str = "application/nlsml+xml";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:mrcpv2";

/// A `<verification-result>`, to be given to `write`.
pub struct VerificationResult<'a> {
    /// Best first: each one's identifier, and its cumulative result.
    pub voiceprints: Vec<(&'a str, Scored)>,
    /// These three are about the first voiceprint.
    pub incremental: Option<Scored>,
    pub adapted: Option<bool>,
    pub needs_more: bool,
}

/// The content of `<incremental>` or `<cumulative>`.
#[derive(Clone, Copy)]
pub struct Scored {
    pub decision: &'static str,
    pub score: f32,
    pub length: Duration,
}

type Xml = Writer<Vec<u8>>;

pub fn write(result: &VerificationResult<'_>) -> Vec<u8> {
    document(None, |xml| {
        xml.create_element("verification-result").write_inner_content(|xml| voiceprints(xml, result)).map(drop)
    })
}

/// Always ASCII, because some clients count a body's characters as its octets.
fn document(grammar: Option<&str>, content: impl FnOnce(&mut Xml) -> io::Result<()>) -> Vec<u8> {
    let mut xml = Writer::new_with_indent(Vec::new(), b' ', 1);
    let attributes = [("xmlns", NAMESPACE)].into_iter().chain(grammar.map(|it| ("grammar", it)));
    xml.write_event(Event::Decl(BytesDecl::new("1.0", None, None)))
        .and_then(|()| xml.create_element("result").with_attributes(attributes).write_inner_content(content).map(drop))
        .expect("writing to memory cannot fail");
    let mut ascii = Vec::new();
    for character in String::from_utf8_lossy(&xml.into_inner()).chars() {
        match u8::try_from(character).ok().filter(u8::is_ascii) {
            Some(octet) => ascii.push(octet),
            None => ascii.extend(format!("&#{};", u32::from(character)).bytes()),
        }
    }
    ascii
}

/// The schema allows only the first voiceprint anything but a cumulative decision and score.
fn voiceprints(xml: &mut Xml, result: &VerificationResult<'_>) -> io::Result<()> {
    for (index, (id, cumulative)) in result.voiceprints.iter().enumerate() {
        xml.create_element("voiceprint").with_attribute(("id", *id)).write_inner_content(|xml| {
            if index == 0 {
                result.adapted.map(|adapted| leaf(xml, "adapted", adapted)).transpose()?;
                leaf(xml, "needmoredata", result.needs_more)?;
                result.incremental.map(|last| finding(xml, "incremental", &last, true)).transpose()?;
            }
            finding(xml, "cumulative", cumulative, index == 0)
        })?;
    }
    Ok(())
}

fn finding(xml: &mut Xml, name: &str, finding: &Scored, with_length: bool) -> io::Result<()> {
    xml.create_element(name).write_inner_content(|xml| {
        if with_length {
            leaf(xml, "utterance-length", finding.length.as_millis())?;
        }
        leaf(xml, "decision", finding.decision)?;
        leaf(xml, "verification-score", format_args!("{:.5}", finding.score))
    })?;
    Ok(())
}

fn leaf(xml: &mut Xml, name: &str, value: impl Display) -> io::Result<()> {
    xml.create_element(name).write_text_content(BytesText::new(&value.to_string())).map(drop)
}

/// One voiceprint's cumulative result, as any server may have written it.
#[derive(Debug, Default, PartialEq)]
pub struct VoiceprintResult {
    pub id: String,
    pub decision: String,
    pub score: String,
}

pub fn read(body: &[u8]) -> Result<Vec<VoiceprintResult>, roxmltree::Error> {
    let text = String::from_utf8_lossy(body);
    let document = roxmltree::Document::parse(text.trim_start())?;
    let outcome = |voiceprint: roxmltree::Node<'_, '_>| {
        let cumulative = voiceprint.children().find(|it| it.has_tag_name("cumulative"));
        let text_of = |name| cumulative?.children().find(|it| it.has_tag_name(name))?.text().map(str::trim);
        let values = [voiceprint.attribute("id"), text_of("decision"), text_of("verification-score")];
        let [id, decision, score] = values.map(|value| value.unwrap_or_default().into());
        VoiceprintResult { id, decision, score }
    };
    Ok(document.descendants().filter(|it| it.has_tag_name("voiceprint")).map(outcome).collect())
}
