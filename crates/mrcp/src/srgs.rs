//! Reads the one kind of SRGS grammar that needs no general recognizer: rules that only refer to other grammars.

use roxmltree::{Document, Node, ParsingOptions};
use voxverify_common::xml::text_of;

const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
/// Also ends a rule that refers to itself.
const MOST_EXPANSIONS: usize = 64;
const ONLY_REFERENCES: &str =
    "this is no general recognizer: a rule may only refer to a built-in grammar, or to one of several";

/// What a grammar amounts to.
#[derive(Debug, PartialEq)]
pub struct Srgs {
    /// The URIs of its alternatives.
    pub references: Vec<String>,
    pub language: Option<String>,
    pub base: Option<String>,
}

/// `rule` takes the place of the root. An error is a reason for the client, and quotes none of the grammar.
pub fn read_srgs(document: &[u8], rule: Option<&str>) -> Result<Srgs, String> {
    let text = text_of(document).map_err(|error| error.to_string())?;
    // Most grammars name the W3C's DTD, which is not fetched.
    if text.contains("<!ENTITY") {
        return Err("the grammar declares entities".into());
    }
    let options = ParsingOptions { allow_dtd: true, ..Default::default() };
    let document = Document::parse_with_options(text.trim_start(), options)
        .map_err(|error| format!("the grammar is not well-formed XML, at {}", error.pos()))?;
    let grammar = document.root_element();
    if !grammar.has_tag_name("grammar") {
        return Err("the XML is not an SRGS grammar".into());
    }
    let mut walk = Walk { grammar, references: Vec::new(), expansions: 0 };
    walk.expand(walk.rule(rule.or(grammar.attribute("root")))?)?;
    let own = |name| grammar.attribute((XML_NAMESPACE, name)).map(String::from);
    Ok(Srgs { references: walk.references, language: own("lang"), base: own("base") })
}

struct Walk<'a> {
    grammar: Node<'a, 'a>,
    references: Vec<String>,
    expansions: usize,
}

impl<'a> Walk<'a> {
    /// With no name, the only one.
    fn rule(&self, name: Option<&str>) -> Result<Node<'a, 'a>, String> {
        let is_meant = |it: &Node<'_, '_>| it.has_tag_name("rule") && name.is_none_or(|_| it.attribute("id") == name);
        match self.grammar.children().filter(is_meant).collect::<Vec<_>>()[..] {
            [rule] => Ok(rule),
            _ => Err("the grammar's root, or a ruleref, does not name exactly one of its rules".into()),
        }
    }

    fn expand(&mut self, node: Node<'a, 'a>) -> Result<(), String> {
        self.expansions += 1;
        if self.expansions > MOST_EXPANSIONS {
            return Err(format!("the grammar has over {MOST_EXPANSIONS} items and references, or refers to itself"));
        }
        let content: Vec<_> = node.children().filter(has_effect).collect();
        match (node.tag_name().name(), &content[..]) {
            ("rule" | "item", &[only]) if node.attribute("repeat").is_none_or(|it| ["1", "1-1"].contains(&it)) => {
                self.expand(only)
            }
            ("one-of", [_, ..]) => content.into_iter().try_for_each(|item| self.expand(item)),
            ("ruleref", []) if let Some(uri) = node.attribute("uri") => match uri.strip_prefix('#') {
                Some(local) => self.expand(self.rule(Some(local))?),
                None => {
                    self.references.push(uri.trim().into());
                    Ok(())
                }
            },
            _ => Err(ONLY_REFERENCES.into()),
        }
    }
}

/// A tag that only passes its reference's result on changes nothing.
fn has_effect(node: &Node<'_, '_>) -> bool {
    let text = || node.text().unwrap_or_default().split_whitespace().collect::<String>();
    match node.tag_name().name() {
        "tag" => !["out=rules.latest()", "$=$$"].contains(&text().trim_end_matches(';')),
        "example" => false,
        _ => node.is_element() || (node.is_text() && !text().is_empty()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn references(rules: &str) -> Result<Vec<String>, String> {
        let grammar = format!("<grammar xmlns='http://www.w3.org/2001/06/grammar' root='a'>{rules}</grammar>");
        read_srgs(grammar.as_bytes(), None).map(|it| it.references)
    }

    #[test]
    fn rules_that_only_refer_onward_give_their_references_in_order() {
        let rules = "<rule id='a'><example>1</example><!-- or --><one-of>
            <item weight='2'><ruleref uri='builtin:digits?length=4'/><tag> out = rules.latest(); </tag></item>
            <item repeat='1'><ruleref uri='#b'/></item></one-of></rule><rule id='b'><ruleref uri='other.grxml'/></rule>";
        assert_eq!(references(rules).unwrap(), ["builtin:digits?length=4", "other.grxml"]);
        let usual = r#"<?xml version="1.0" encoding="ISO-8859-1"?>
            <!DOCTYPE grammar PUBLIC "-//W3C//DTD GRAMMAR 1.0//EN" "http://www.w3.org/TR/speech-grammar/grammar.dtd">
            <grammar xml:lang="fr-FR"><rule id="only"><ruleref uri="builtin:digits"/></rule></grammar>"#;
        let expected = Srgs { references: vec!["builtin:digits".into()], language: Some("fr-FR".into()), base: None };
        assert_eq!(read_srgs(usual.as_bytes(), None), Ok(expected));
    }

    #[test]
    fn whatever_would_change_what_matches_or_what_it_means_is_refused() {
        let digits = "<ruleref uri='builtin:digits'/>";
        for (content, reason) in [
            ("yes".into(), "no general recognizer"),
            (format!("my number is {digits}"), "no general recognizer"),
            (format!("{digits}{digits}"), "no general recognizer"),
            (format!("<item repeat='2'>{digits}</item>"), "no general recognizer"),
            (format!("{digits}<tag>out='accepted'</tag>"), "no general recognizer"),
            ("<ruleref special='GARBAGE'/>".into(), "no general recognizer"),
            ("<ruleref uri='#a'/>".into(), "refers to itself"),
            ("<ruleref uri='#absent'/>".into(), "exactly one"),
            ("<ruleref uri='builtin:verify?a=1&digits=1234'/>".into(), "well-formed"),
            (format!("{}{digits}{}", "<item>".repeat(40), "</item>".repeat(40)), "deeper"),
        ] {
            let error = references(&format!("<rule id='a'>{content}</rule>")).unwrap_err();
            assert!(error.contains(reason) && !error.contains("1234"), "{content}: {error}");
        }
        assert!(read_srgs(b"<!DOCTYPE grammar [<!ENTITY a 'b'>]><grammar/>", None).unwrap_err().contains("entities"));
    }
}
