//! Verification results in NLSML (RFC 6787 section 11.5.2).

use std::fmt::Display;
use std::io;

use quick_xml::events::{BytesDecl, BytesText, Event};
use quick_xml::{Reader, Writer};

use crate::voiceprints::{Finding, Report};

pub const MEDIA_TYPE: &str = "application/nlsml+xml";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:mrcpv2";

type Xml = Writer<Vec<u8>>;

/// Always ASCII, because some clients count a body's characters as its octets.
pub fn write(report: &Report) -> Vec<u8> {
    let mut xml = Writer::new_with_indent(Vec::new(), b' ', 1);
    document(&mut xml, report).expect("writing to memory cannot fail");
    let mut ascii = Vec::new();
    for character in String::from_utf8_lossy(&xml.into_inner()).chars() {
        match u8::try_from(character).ok().filter(u8::is_ascii) {
            Some(octet) => ascii.push(octet),
            None => ascii.extend(format!("&#{};", u32::from(character)).bytes()),
        }
    }
    ascii
}

fn document(xml: &mut Xml, report: &Report) -> io::Result<()> {
    xml.write_event(Event::Decl(BytesDecl::new("1.0", None, None)))?;
    xml.create_element("result").with_attribute(("xmlns", NAMESPACE)).write_inner_content(|xml| {
        xml.create_element("verification-result").write_inner_content(|xml| voiceprints(xml, report)).map(drop)
    })?;
    Ok(())
}

/// The schema allows only the first voiceprint anything but a cumulative decision and score.
fn voiceprints(xml: &mut Xml, report: &Report) -> io::Result<()> {
    for (index, found) in report.matches.iter().enumerate() {
        xml.create_element("voiceprint").with_attribute(("id", found.id.as_str())).write_inner_content(|xml| {
            if index == 0 {
                report.adapted.map(|adapted| leaf(xml, "adapted", adapted)).transpose()?;
                leaf(xml, "needmoredata", report.needs_more)?;
                report.incremental.map(|last| finding(xml, "incremental", &last, true)).transpose()?;
            }
            finding(xml, "cumulative", &found.cumulative, index == 0)
        })?;
    }
    Ok(())
}

fn finding(xml: &mut Xml, name: &str, finding: &Finding, with_length: bool) -> io::Result<()> {
    xml.create_element(name).write_inner_content(|xml| {
        if with_length {
            leaf(xml, "utterance-length", finding.length.as_millis())?;
        }
        leaf(xml, "decision", finding.decision.name())?;
        leaf(xml, "verification-score", finding.score)
    })?;
    Ok(())
}

fn leaf(xml: &mut Xml, name: &str, value: impl Display) -> io::Result<()> {
    xml.create_element(name).write_text_content(BytesText::new(&value.to_string())).map(drop)
}

/// One voiceprint's cumulative result, as any server may have written it.
#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    pub id: String,
    pub decision: String,
    pub score: String,
}

pub fn read(body: &[u8]) -> Result<Vec<Outcome>, quick_xml::Error> {
    let (mut reader, mut outcomes, mut cumulative) = (Reader::from_reader(body), Vec::<Outcome>::new(), false);
    loop {
        let element = match reader.read_event()? {
            Event::Start(element) => element,
            Event::Eof => return Ok(outcomes),
            _ => continue,
        };
        let mut text = || reader.read_text(element.name()).map(|text| text.trim().to_string());
        match (element.local_name().as_ref(), outcomes.last_mut()) {
            ("voiceprint", _) => {
                let id =
                    element.try_get_attribute("id")?.map(|id| id.normalized_value(Default::default())).transpose()?;
                outcomes.push(Outcome { id: id.unwrap_or_default().into(), ..Outcome::default() });
            }
            (part @ ("incremental" | "cumulative"), _) => cumulative = part == "cumulative",
            ("decision", Some(outcome)) if cumulative => outcome.decision = text()?,
            ("verification-score", Some(outcome)) if cumulative => outcome.score = text()?,
            _ => {}
        }
    }
}
