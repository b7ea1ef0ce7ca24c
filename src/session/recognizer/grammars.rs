//! From the grammars that a request names or holds to the built-in ones that they amount to (RFC 6787 section 9.5.1).

use std::collections::HashMap;

use bytes::Bytes;
use url::Url;
use voxverify_mrcp::grammar::{Entity, Grammars, Srgs, read_srgs};
use voxverify_mrcp::{RecognizerCause as Cause, Reply, Status};

use super::builtin::{Builtin, Invalid};

/// Of one request or definition, once all references have been followed.
const MOST_ALTERNATIVES: usize = 16;
const MOST_DEFINITIONS: usize = 64;
/// Room for a list of some hundred voiceprints.
const LONGEST_URI: usize = 8192;
const MOST_FETCHED: usize = 8;
/// Also ends documents that refer to each other.
const DEEPEST: usize = 4;
const ONLY_BUILT_IN: &str = "this is no general recognizer: its grammars are builtin:speech/digits, builtin:dtmf/digits, \
    builtin:speech/verify and builtin:speech/enrol";

/// One alternative of a request.
#[derive(Clone, Debug)]
pub(super) struct Grammar {
    /// The URI by which the client knows it.
    pub name: String,
    pub builtin: Builtin,
    /// That of the document that refers to it.
    pub language: Option<String>,
}

/// Why a request's grammars are not ready.
pub(super) enum Unready {
    /// Fetch it, and try again.
    Needs(Url),
    Refused(Reply),
}

impl From<Reply> for Unready {
    fn from(refusal: Reply) -> Self {
        Self::Refused(refusal)
    }
}

pub(super) fn failure(cause: Cause, reason: impl std::fmt::Display) -> Reply {
    Status::Failed.because(reason).cause(cause)
}

pub(super) fn uncompilable(reason: impl std::fmt::Display) -> Reply {
    failure(Cause::GrammarCompilationFailure, reason)
}

/// A channel's grammars, by the Content-IDs that `session:` URIs name.
#[derive(Clone, Default)]
pub(super) struct Definitions(HashMap<String, Vec<Grammar>>);

/// What one request's grammars are resolved against.
pub(super) struct Resolver<'a> {
    pub fetched: &'a HashMap<Url, Bytes>,
    pub base: Option<Url>,
    pub most_identifiers: usize,
}

impl Definitions {
    /// Resolves the entities in order, and keeps those that have a Content-ID. A failure changes nothing.
    pub fn resolve(&mut self, entities: &[Entity], resolver: &Resolver<'_>) -> Result<Vec<Grammar>, Unready> {
        let mut after = self.clone();
        let mut all = Vec::new();
        for entity in entities {
            let own = after.define(entity, resolver)?;
            all = bounded([all, own].concat())?;
        }
        *self = after;
        Ok(all)
    }

    fn define(&mut self, entity: &Entity, resolver: &Resolver<'_>) -> Result<Vec<Grammar>, Unready> {
        if entity.content.trim_ascii().is_empty() {
            entity.id.iter().for_each(|id| _ = self.0.remove(id));
            return Ok(Vec::new());
        }
        let base = resolver.base.as_ref();
        let grammars = match entity.grammars().map_err(uncompilable)? {
            Grammars::Uris(uris) => self.of_uris(&uris, base, resolver, 0)?,
            Grammars::Srgs(document) => {
                let own = self.of_document(&document, None, base, resolver, 0)?;
                if let Some(id) = &entity.id { named(own, &format!("session:{id}")) } else { own }
            }
        };
        if let Some(id) = &entity.id {
            self.0.insert(id.clone(), grammars.clone());
            if self.0.len() > MOST_DEFINITIONS || id.len() > LONGEST_URI {
                let rule =
                    format!("a channel keeps {MOST_DEFINITIONS} grammars, under names of up to {LONGEST_URI} octets");
                return Err(failure(Cause::GrammarDefinitionFailure, rule).into());
            }
        }
        Ok(grammars)
    }

    fn of_document(
        &self,
        document: &[u8],
        rule: Option<&str>,
        base: Option<&Url>,
        resolver: &Resolver<'_>,
        depth: usize,
    ) -> Result<Vec<Grammar>, Unready> {
        let Srgs { references, language, base: own_base } = read_srgs(document, rule).map_err(uncompilable)?;
        let own_base = own_base.and_then(|it| Url::options().base_url(base).parse(&it).ok());
        let grammars = self.of_uris(&references, own_base.as_ref().or(base), resolver, depth)?;
        let language = language.filter(|it| it.len() <= LONGEST_URI);
        Ok(grammars.into_iter().map(|it| Grammar { language: it.language.or(language.clone()), ..it }).collect())
    }

    fn of_uris(
        &self,
        uris: &[String],
        base: Option<&Url>,
        resolver: &Resolver<'_>,
        depth: usize,
    ) -> Result<Vec<Grammar>, Unready> {
        let mut all = Vec::new();
        for uri in uris {
            let own = named(self.of_uri(uri, base, resolver, depth)?, uri);
            all = bounded([all, own].concat())?;
        }
        Ok(all)
    }

    fn of_uri(
        &self,
        uri: &str,
        base: Option<&Url>,
        resolver: &Resolver<'_>,
        depth: usize,
    ) -> Result<Vec<Grammar>, Unready> {
        let unloadable = |reason: &str| Unready::from(failure(Cause::GrammarLoadFailure, reason));
        if uri.len() > LONGEST_URI || uri.contains(|it: char| it.is_control() || matches!(it, '\u{fffe}' | '\u{ffff}'))
        {
            return Err(unloadable(&format!("a grammar's URI is up to {LONGEST_URI} octets of text")));
        }
        let (scheme, rest) = uri.split_once(':').unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "builtin" => match Builtin::parse(rest, resolver.most_identifiers) {
                Ok(builtin) => Ok(vec![Grammar { name: String::new(), builtin, language: None }]),
                Err(Invalid::NoSuchGrammar) => Err(unloadable(ONLY_BUILT_IN)),
                Err(Invalid::Parameters(reason)) => Err(uncompilable(reason).into()),
            },
            "session" => self.0.get(rest).cloned().ok_or_else(|| unloadable("a session: URI names no defined grammar")),
            _ => {
                let mut url = Url::options().base_url(base).parse(uri).map_err(|_| unloadable(ONLY_BUILT_IN))?;
                let rule = url.fragment().map(String::from);
                url.set_fragment(None);
                match resolver.fetched.get(&url) {
                    Some(document) if depth < DEEPEST => {
                        self.of_document(document, rule.as_deref(), Some(&url), resolver, depth + 1)
                    }
                    None if resolver.fetched.len() < MOST_FETCHED => Err(Unready::Needs(url)),
                    _ => Err(unloadable(&format!("a request fetches up to {MOST_FETCHED} grammars, {DEEPEST} deep"))),
                }
            }
        }
    }
}

fn named(grammars: Vec<Grammar>, name: &str) -> Vec<Grammar> {
    grammars.into_iter().map(|it| Grammar { name: name.into(), ..it }).collect()
}

fn bounded(grammars: Vec<Grammar>) -> Result<Vec<Grammar>, Reply> {
    let rule = || uncompilable(format!("a request has at most {MOST_ALTERNATIVES} grammars"));
    Some(grammars).filter(|it| it.len() <= MOST_ALTERNATIVES).ok_or_else(rule)
}
