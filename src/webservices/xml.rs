//! XML as a tree that knows its namespaces. A document with a DTD is refused.

use std::fmt::{self, Display, Write};
use std::sync::Arc;

pub use voxverify_common::xml::LARGEST_DOCUMENT;
use voxverify_common::xml::{Unreadable, text_of};

const MOST_NAMESPACES: usize = 64;
/// Octets of prefixes and URIs in scope at one element. Each that declares another keeps a copy of them all.
const LARGEST_SCOPE: usize = 4096;
const ALL_SCOPES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum XmlError {
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error(
        "the XML has more than {MOST_NAMESPACES} namespaces in scope, or {LARGEST_SCOPE} octets of them, or declares them too often"
    )]
    TooManyNamespaces,
    #[error("the XML is malformed: {0}")]
    Malformed(#[from] roxmltree::Error),
}

/// Prefixes and their namespaces. The empty prefix stands for the default.
type Scope = Arc<[(String, String)]>;

/// An XML element, which `parse` has read or which is being built from `element` and `leaf`. Names are kept as they are
/// written. In what we build, the root declares their prefixes as attributes.
#[derive(Clone, Debug, Default)]
pub struct Element {
    name: String,
    attributes: Vec<(String, String)>,
    scope: Scope,
    text: String,
    pub children: Vec<Self>,
}

pub fn element(name: &str) -> Element {
    Element { name: name.into(), ..Element::default() }
}

pub fn leaf(name: &str, text: impl Display) -> Element {
    Element { text: text.to_string(), ..element(name) }
}

pub fn parse(document: &[u8]) -> Result<Element, XmlError> {
    let text = text_of(document)?;
    Element::from_node(roxmltree::Document::parse(text.trim_start())?.root_element(), &Scope::default(), &mut 0)
}

impl Element {
    /// `copied` counts the octets of all scopes.
    fn from_node(node: roxmltree::Node<'_, '_>, outer: &Scope, copied: &mut usize) -> Result<Self, XmlError> {
        let own = || node.namespaces().map(|it| (it.name().unwrap_or_default(), it.uri()));
        let scope: Scope = match own().eq(outer.iter().map(|(prefix, uri)| (&**prefix, &**uri))) {
            true => outer.clone(),
            false => {
                let size: usize = own().map(|(prefix, uri)| prefix.len() + uri.len()).sum();
                *copied += size;
                if own().len() > MOST_NAMESPACES || size > LARGEST_SCOPE || *copied > ALL_SCOPES {
                    return Err(XmlError::TooManyNamespaces);
                }
                own().map(|(prefix, uri)| (prefix.into(), uri.into())).collect()
            }
        };
        let source = node.document().input_text();
        let name = source[node.range()][1..].split([' ', '\t', '\r', '\n', '/', '>']).next().unwrap_or_default();
        let children =
            node.children().filter(roxmltree::Node::is_element).map(|child| Self::from_node(child, &scope, copied));
        Ok(Self {
            name: name.into(),
            attributes: node.attributes().map(|it| (source[it.range_qname()].into(), it.value().into())).collect(),
            text: node.children().filter(roxmltree::Node::is_text).filter_map(|it| it.text()).collect(),
            children: children.collect::<Result<_, _>>()?,
            scope,
        })
    }

    pub fn attribute(mut self, name: &str, value: impl Display) -> Self {
        self.attributes.retain(|(own, _)| own != name);
        self.attributes.push((name.into(), value.to_string()));
        self
    }

    pub fn without(mut self, namespace: &str, local: &str) -> Self {
        let all = std::mem::take(&mut self.attributes).into_iter();
        let kept =
            all.filter(|(name, _)| !name.contains(':') || self.resolve(name) != Some((namespace, local))).collect();
        Self { attributes: kept, ..self }
    }

    pub fn optional(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |element, value| element.attribute(name, value))
    }

    pub fn declaring(self, namespaces: &[(&str, &str)]) -> Self {
        namespaces.iter().fold(self, |element, (prefix, uri)| element.attribute(&declaration(prefix), uri))
    }

    pub fn with(self, child: Self) -> Self {
        self.with_all([child])
    }

    pub fn with_all(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children);
        self
    }

    /// For what we wrote ourselves: the document that it goes into declares its prefixes.
    pub fn as_built(&self) -> Self {
        let name = self.name.clone();
        let attributes = self.attributes.clone();
        let text = self.text.clone();
        Self {
            name,
            attributes,
            text,
            scope: Scope::default(),
            children: self.children.iter().map(Self::as_built).collect(),
        }
    }

    pub fn document(&self) -> String {
        format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{self}")
    }

    /// `None` if the prefix is not declared here.
    pub fn namespace_of(&self, prefix: &str) -> Option<&str> {
        let declared = self.scope.iter().find(|(own, _)| own == prefix).map(|(_, uri)| uri.as_str());
        declared.or(prefix.is_empty().then_some(""))
    }

    /// The namespace and the local part of a qualified name that is written here.
    pub fn resolve<'a>(&'a self, name: &'a str) -> Option<(&'a str, &'a str)> {
        let (prefix, local) = name.split_once(':').unwrap_or(("", name));
        Some((self.namespace_of(prefix)?, local))
    }

    /// Its namespace and local name.
    pub fn name(&self) -> (&str, &str) {
        self.resolve(&self.name).unwrap_or(("", &self.name))
    }

    pub fn all<'a>(&'a self, namespace: &str, local: &str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name() == (namespace, local))
    }

    pub fn find(&self, namespace: &str, local: &str) -> Option<&Self> {
        self.all(namespace, local).next()
    }

    /// Without the space around it.
    pub fn text(&self) -> &str {
        self.text.trim()
    }

    pub fn text_of(&self, namespace: &str, local: &str) -> Option<&str> {
        self.find(namespace, local).map(Self::text)
    }

    /// An attribute that has no namespace.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.trim())
    }

    pub fn get_in(&self, namespace: &str, local: &str) -> Option<&str> {
        let named = |name: &str| name.contains(':') && self.resolve(name) == Some((namespace, local));
        self.attributes.iter().find(|(name, _)| named(name)).map(|(_, value)| value.trim())
    }

    fn write(&self, out: &mut fmt::Formatter<'_>, outer: &[(String, String)]) -> fmt::Result {
        write!(out, "<{}", self.name)?;
        // What was read elsewhere takes its own namespaces along.
        let scope = self.scope.iter().filter(|it| !outer.contains(it)).map(|(prefix, uri)| (declaration(prefix), uri));
        for (name, value) in scope.chain(self.attributes.iter().map(|(name, value)| (name.clone(), value))) {
            write!(out, " {name}=\"{}\"", Escaped(value))?;
        }
        if self.text.is_empty() && self.children.is_empty() {
            return out.write_str("/>");
        }
        write!(out, ">{}", Escaped(&self.text))?;
        self.children.iter().try_for_each(|child| child.write(out, &self.scope))?;
        write!(out, "</{}>", self.name)
    }
}

fn declaration(prefix: &str) -> String {
    if prefix.is_empty() { "xmlns".into() } else { format!("xmlns:{prefix}") }
}

impl Display for Element {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(out, &[])
    }
}

/// What XML cannot carry at all becomes the replacement character.
pub struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => out.write_str("&amp;"),
            '<' => out.write_str("&lt;"),
            '>' => out.write_str("&gt;"),
            '"' => out.write_str("&quot;"),
            '\t' | '\n' | '\r' => write!(out, "&#{};", u32::from(character)),
            ..' ' | '\u{fffe}' | '\u{ffff}' => out.write_char(char::REPLACEMENT_CHARACTER),
            _ => out.write_char(character),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn names_are_known_by_namespace_and_keep_it_when_they_are_sent_on() {
        let text = "<a xmlns='urn:a' xmlns:p='urn:p'><p:b p:x='1' x='2'> p:<!---->c </p:b><b xmlns=''/></a>";
        let root = parse(text.as_bytes()).unwrap();
        let moved = element("q").declaring(&[("p", "urn:other")]).with_all(root.children.clone());
        for parent in [root, parse(moved.document().as_bytes()).unwrap()] {
            let b = parent.find("urn:p", "b").unwrap();
            assert_eq!((b.get_in("urn:p", "x"), b.get("x"), b.get_in("urn:a", "x")), (Some("1"), Some("2"), None));
            assert_eq!((b.resolve(b.text()), b.resolve("z:c")), (Some(("urn:p", "c")), None));
            assert!(parent.find("", "b").is_some() && parent.find("urn:a", "b").is_none());
        }
    }

    #[test]
    fn a_document_reads_alike_in_each_encoding() {
        let declared = |name| format!("<?xml version='1.0' encoding='{name}'?>\r\n<a>é</a>");
        let utf16: Vec<u8> =
            format!("\u{feff}{}", declared("utf-16")).encode_utf16().flat_map(u16::to_be_bytes).collect();
        let latin = encoding_rs::WINDOWS_1252.encode(&declared("ISO-8859-1")).0.into_owned();
        for document in ["\u{feff}<a>é</a>".into(), declared("utf-16").into_bytes(), utf16, latin] {
            assert_eq!(parse(&document).unwrap().text(), "é");
        }
    }

    #[test]
    fn what_is_hostile_or_broken_is_refused_by_name() {
        let namespaces: String = (0..65).map(|n| format!(" xmlns:p{n}='u'")).collect();
        for (document, cause) in [
            ("<!DOCTYPE a [<!ENTITY e SYSTEM 'file:///etc/passwd'>]><a>&e;</a>".into(), "DTD"),
            ("<a>".repeat(20_000), "deeper"),
            (format!("<a>{}</a>", "x".repeat(LARGEST_DOCUMENT)), "larger"),
            (format!("<a{namespaces}/>"), "namespaces"),
            (format!("<a xmlns='{}'/>", "u".repeat(5000)), "namespaces"),
            (format!("<a xmlns='{}'>{}</a>", "u".repeat(4000), "<b xmlns:p='v'/>".repeat(300)), "namespaces"),
            ("<p:a/>".into(), "prefix"),
            ("<a></b>".into(), "malformed"),
            (String::new(), "malformed"),
        ] {
            let error = parse(document.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
        assert!(matches!(parse(b"<a>\xff</a>"), Err(XmlError::Unreadable(Unreadable::Encoding("UTF-8")))));
    }

    proptest! {
        #![proptest_config(voxverify_testing::seeded(300))]
        #[test]
        fn any_text_stays_text(text in "[\\x00-\\x7f\u{fffe}é]{0,30}") {
            let read = parse(leaf("a", &text).attribute("b", &text).document().as_bytes()).unwrap();
            let expected = text.replace(|it: char| (it < ' ' && !"\t\r\n".contains(it)) || it == '\u{fffe}', "\u{fffd}");
            prop_assert_eq!((&read.text, &read.attributes[0].1, read.children.len()), (&expected, &expected, 0));
        }
    }
}
