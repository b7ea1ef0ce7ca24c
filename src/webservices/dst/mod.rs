//! The Liberty ID-WSF Data Services Template, in version 2.0 and in its draft, on one caller's record.

mod binding;
mod document;
mod exchange;
mod history;
mod modify;
mod notifier;
mod query;
mod select;
mod status;
mod subscribe;
mod terms;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use voxverify_access::{Directory, Principal};

use self::binding::{Envelope, Fault, MEDIA_TYPE, Seen, envelope, new_id};
use self::exchange::{Answer, Exchange, Intent};
use self::status::{Detail, Edition};
use super::request::{Refusal, Request};
use super::values::write_time;
use super::xml::{Element, element};
use crate::session::Services;
use crate::store::{AuditKind, now};

/// In one message.
const MOST_REQUESTS: usize = 16;
/// Each with its response, and what the audit trail calls it. The draft has the first two.
const REQUESTS: [(&str, &str, AuditKind); 4] = [
    ("Query", "QueryResponse", AuditKind::DstQueried),
    ("Modify", "ModifyResponse", AuditKind::DstModified),
    ("Subscribe", "SubscribeResponse", AuditKind::DstSubscribed),
    ("QuerySubscriptions", "Subscriptions", AuditKind::DstListed),
];

#[derive(Clone, Copy)]
pub struct DstSettings {
    /// For each notification.
    pub tries: usize,
}

/// The data service. `handle` answers requests, and `notify` runs for ever to tell subscribers.
pub struct Dst {
    settings: DstSettings,
    services: Arc<Services>,
    directory: Arc<Directory>,
    seen: Mutex<Seen>,
}

impl Dst {
    pub fn new(settings: DstSettings, services: Arc<Services>, directory: Arc<Directory>) -> Arc<Self> {
        Arc::new(Self { settings, services, directory, seen: Mutex::default() })
    }

    pub(super) async fn handle(&self, request: Request) -> Result<Response, Refusal> {
        request.require_privacy()?;
        let description = match (&request.method, &request.segments()[..]) {
            (&Method::POST, []) => return Ok(self.answer(&request, Edition::Second).await),
            (&Method::POST, ["draft"]) => return Ok(self.answer(&request, Edition::Draft).await),
            (&Method::GET, []) if request.asks_for_wsdl => include_str!("../../../grammars/dst/vp.wsdl"),
            (&Method::GET, ["draft"]) if request.asks_for_wsdl => include_str!("../../../grammars/dst/draft.wsdl"),
            (&Method::GET, ["vp.xsd"]) => include_str!("../../../grammars/dst/vp.xsd"),
            (&Method::GET, ["draft.xsd"]) => include_str!("../../../grammars/dst/draft.xsd"),
            (&Method::GET, ["record.xsd"]) => include_str!("../../../grammars/dst/record.xsd"),
            (&Method::GET, ["binding.xsd"]) => include_str!("../../../grammars/dst/binding.xsd"),
            (&Method::GET, ["endpoint.xsd"]) => include_str!("../../../grammars/dst/endpoint.xsd"),
            (_, [] | ["draft"]) => {
                return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "POST a SOAP 1.1 envelope here"));
            }
            _ => return Err(Refusal::not_found()),
        };
        Ok(request.description(description))
    }

    async fn answer(&self, request: &Request, edition: Edition) -> Response {
        let (answers, outcome) = match Envelope::parse(&request.body) {
            Ok(message) => (message.id(edition).map(String::from), self.act(&request.who, edition, &message).await),
            Err(fault) => (None, Err(fault)),
        };
        let status = if outcome.is_ok() { StatusCode::OK } else { StatusCode::INTERNAL_SERVER_ERROR };
        let body = outcome.unwrap_or_else(|fault| vec![fault.write()]);
        (status, [(CONTENT_TYPE, MEDIA_TYPE)], envelope(edition, &new_id(), answers.as_deref(), body)).into_response()
    }

    /// Requests are independent of one another.
    async fn act(&self, who: &Principal, edition: Edition, message: &Envelope) -> Result<Vec<Element>, Fault> {
        let id = message.check(edition, &who.client)?;
        if who.client.dst.is_none() {
            return Err(Fault::new("ActionNotAuthorized", "this client has no `dst` grants"));
        }
        let name = message.body.first().map(Element::name).filter(|(namespace, _)| *namespace == edition.namespace());
        let kind = match name.and_then(|(_, name)| REQUESTS.iter().position(|(own, ..)| *own == name)) {
            _ if message.body.iter().any(|request| Some(request.name()) != name) => None,
            Some(2..) if edition == Edition::Draft => {
                return Err(Fault::new("ActionNotSupported", "the draft has no subscriptions"));
            }
            kind => kind,
        };
        let kind =
            kind.ok_or_else(|| Fault::not_understood("the body must hold this service's requests, all of one kind"))?;
        self.seen.lock().expect("nothing panics under this lock").admit(now(), &who.client.name, id)?;

        let respond = |Answer { top, details, content }| {
            let response = element(REQUESTS[kind].1).declaring(&[("", edition.namespace())]);
            response.with(edition.status(top, &details)).with_all(content)
        };
        let failure = |detail| Answer { top: "Failed", details: vec![detail], content: Vec::new() };
        if message.body.len() > if edition == Edition::Draft { 1 } else { MOST_REQUESTS } {
            let code = if edition == Edition::Draft { "NoMultipleAllowed" } else { "NoMultipleResources" };
            return Ok(vec![respond(failure(Detail::because(code, "the message has too many requests")))]);
        }
        let mut responses = Vec::new();
        for request in message.body.iter().filter(|it| message.body.len() == 1 || it.get("itemID").is_some()) {
            let outcome = self
                .services
                .voiceprints
                .store
                .while_reachable(self.carry_out(who, edition, request, REQUESTS[kind].2))
                .await;
            let (answer, time) = outcome.unwrap_or_else(|detail| (failure(detail.about(request, request)), None));
            if let Some(Detail { code, .. }) =
                answer.details.last().filter(|it| answer.top == "Failed" && it.code != "UnexpectedError")
            {
                // Nothing was changed, and the answer is a refusal whether or not this can be recorded.
                let facts = json!({ "request": REQUESTS[kind].0, "status": code });
                let _ = self.services.voiceprints.audit(who, AuditKind::DstRefused, Default::default(), facts).await;
            }
            let item = request.get("itemID").filter(|_| edition == Edition::Second);
            responses.push(respond(answer).optional("itemIDRef", item).optional("timeStamp", time.map(write_time)));
        }
        Ok(responses)
    }

    /// With the timeStamp, if the response has one.
    async fn carry_out(
        &self,
        who: &Principal,
        edition: Edition,
        request: &Element,
        kind: AuditKind,
    ) -> Result<(Answer, Option<i64>), Detail> {
        let (namespace, name) = request.name();
        let resource = request.find(namespace, if edition == Edition::Draft { "Resource" } else { "ResourceID" });
        // The draft's examples wrap it in a NameIdentifier.
        let resource = match resource.map(|it| it.children.first().unwrap_or(it).text()) {
            None if request.find(namespace, "EncryptedResourceID").is_some() => {
                return Err(Detail::because(
                    "InvalidResourceID",
                    "identifiers are opaque already, and are not encrypted",
                ));
            }
            resource => resource.ok_or_else(|| Detail::new("MissingResourceIDElement"))?,
        };
        let targets =
            request.all(namespace, "Subscription").take(exchange::MOST_ITEMS).map(|it| terms::targets_of(self, it));
        let targets = futures_util::future::join_all(targets.collect::<Vec<_>>()).await;
        let endpoints =
            targets.iter().flatten().flatten().flatten().filter_map(|it| url::Url::parse(&it.endpoint).ok());
        let sinks: BTreeSet<_> = endpoints.map(|url| url.origin().ascii_serialization()).collect();
        let intent = if ["Modify", "Subscribe"].contains(&name) { Intent::Write } else { Intent::Read };
        let mut exchange = Exchange::open(self, who, edition, resource, intent).await?;
        let answer = match name {
            "Query" => exchange.query(request).await?,
            "Modify" => exchange.modify(request).await?,
            "Subscribe" => exchange.subscribe(request, targets).await?,
            _ => exchange.list_subscriptions().await?,
        };
        if answer.top == "Failed" && answer.content.is_empty() {
            return Ok((answer, None));
        }
        let time = exchange.stamp;
        let selects = request.children.iter().filter_map(|item| select::Select::of(item, edition).ok());
        let mut facts = json!({ "select": selects.map(|it| it.to_string()).collect::<Vec<_>>() });
        if !sinks.is_empty() {
            facts["sinks"] = json!(sinks);
        }
        exchange.commit(kind, facts).await?;
        let has_time = answer.top != "Failed" && name != "QuerySubscriptions";
        Ok((answer, has_time.then_some(time)))
    }
}
