//! The nineteen operations and live preview, by method and path.

use std::sync::Arc;
use std::time::Instant;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use uuid::Uuid;

use super::configuration::settings_in;
use super::result::{Failure, OperationResult, Success, item, write};
use super::sensor::{Caller, Order};
use super::{Service, preview};
use crate::store::AuditKind;
use crate::webservices::request::{Refusal, Request};
use crate::webservices::xml;

/// What keeps an operation from succeeding.
enum Setback {
    Result(Failure),
    /// The request is not one of the standard's.
    Http(Refusal),
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        Self::Result(failure)
    }
}

fn malformed(why: impl ToString) -> Setback {
    Setback::Http(Refusal::new(StatusCode::BAD_REQUEST, why))
}

/// In the standard's form only: with its hyphens, in either case.
fn uuid(field: &str, text: &str) -> OperationResult<Uuid> {
    text.parse().map(uuid::fmt::Hyphenated::into_uuid).map_err(|_| Failure::BadValue(vec![field.into()]))
}

impl Service {
    pub(super) async fn handle(self: &Arc<Self>, request: &Request, path: &[&str]) -> Result<Response, Refusal> {
        match self.perform(request, path).await {
            Ok(response) => Ok(response),
            Err(Setback::Result(failure)) => Ok(self.answer(Err(failure))),
            Err(Setback::Http(refusal)) => Err(refusal),
        }
    }

    fn answer(&self, outcome: OperationResult) -> Response {
        let result = write(outcome, self.namespace, self.settings.misspell_status);
        ([(CONTENT_TYPE, "application/xml; charset=utf-8")], result.document()).into_response()
    }

    async fn perform(self: &Arc<Self>, request: &Request, path: &[&str]) -> Result<Response, Setback> {
        let who = &request.who;
        let now = Instant::now();
        let caller = |text| uuid("sessionId", text).map(|session| Caller { now, client: &who.client.name, session });
        let plain = |()| Success::Plain;
        let success = match (request.method.as_str(), path) {
            ("POST", ["register"]) => Success::Session(self.sensor().register(now, &who.client.name)?),
            ("DELETE", ["register", session]) => self.sensor().unregister(caller(session)?).map(plain)?,
            ("POST", ["lock", session]) => self.sensor().try_lock(caller(session)?).map(plain)?,
            ("PUT", ["lock", session]) => {
                if self.sensor().steal_lock(caller(session)?)? {
                    // The lock has changed hands in any case, and nothing can be heard unless it is recorded.
                    let _ = self.audit(who, AuditKind::LineStolen, json!({})).await;
                }
                Success::Plain
            }
            ("DELETE", ["lock", session]) => self.sensor().unlock(caller(session)?).map(plain)?,
            ("GET", ["info"]) => Success::Metadata(self.information(request)),
            ("GET", ["status"]) => Success::Metadata(vec![item("sensorStatus", "string", self.sensor().status())]),
            (method @ ("POST" | "DELETE"), ["initialize", session]) => {
                self.sensor().operate(caller(session)?)?.initialized = method == "POST";
                Success::Plain
            }
            ("GET", ["configure", session]) => {
                Success::Metadata(self.sensor().operate(caller(session)?)?.ready()?.configuration.items())
            }
            ("POST", ["configure", session]) => self.configure(request, caller(session)?).map(plain)?,
            ("POST", ["capture", session]) => {
                self.begin_capture(caller(session)?, true)?.run(who.clone(), request.base.clone()).await?
            }
            ("POST", ["capture", session, "async"]) => {
                let caller = caller(session)?;
                let (result, awaited) = tokio::sync::oneshot::channel();
                let capturing = self.begin_capture(caller, false)?.run(who.clone(), request.base.clone());
                *self.uncollected() = Some((caller.session, awaited));
                tokio::spawn(async move { result.send(capturing.await) });
                Success::Plain
            }
            ("PUT", ["capture", session, "async"]) => self.end_capture(caller(session)?).await?,
            ("POST", ["cancel", session]) => {
                let running = self.sensor().cancel(caller(session)?)?;
                if let Some(orders) = running {
                    orders.closed().await;
                }
                Success::Plain
            }
            ("GET", ["download", capture]) => {
                let (metadata, waveform) = self.download(who, uuid("captureId", capture)?).await?;
                Success::Data(metadata, waveform.content)
            }
            ("GET", ["download", capture, "info"]) => Success::Metadata(self.metadata_of(uuid("captureId", capture)?)?),
            ("GET", ["download", capture, "raw"]) => {
                let (_, waveform) = self.download(who, uuid("captureId", capture)?).await?;
                return Ok(([(CONTENT_TYPE, waveform.media_type)], waveform.content).into_response());
            }
            ("GET", ["download", capture, size]) => return Err(self.thrifty_download(capture, size).into()),
            ("GET", ["preview", session]) => {
                let caller = caller(session)?;
                self.sensor().require_lock(caller)?;
                self.audit(who, AuditKind::LinePreviewed, json!({})).await?;
                return Ok(preview::stream(self.clone(), caller));
            }
            _ => {
                return Err(Setback::Http(Refusal::new(
                    StatusCode::NOT_FOUND,
                    "no operation has this method and path",
                )));
            }
        };
        Ok(self.answer(Ok(success)))
    }

    /// Faults in the settings outrank those of the lock (section 6.1.1).
    fn configure(&self, request: &Request, caller: Caller<'_>) -> Result<(), Setback> {
        let document = xml::parse(&request.body).map_err(malformed)?;
        let settings = settings_in(&document).ok_or_else(|| malformed("the body is not a WS-BD configuration"))?;
        let read_only: Vec<&str> =
            self.read_only(request).iter().map(|(name, ..)| *name).chain(["livePreview"]).collect();
        let mut sensor = self.sensor();
        sensor.know(caller)?;
        let configuration = sensor.configuration.with(&settings, &read_only)?;
        sensor.operate(caller)?.ready()?.configuration = configuration;
        Ok(())
    }

    /// Only the session that began a capture can collect it.
    async fn end_capture(&self, caller: Caller<'_>) -> OperationResult {
        let result = {
            let mut sensor = self.sensor();
            sensor.require_lock(caller)?;
            let Some((_, result)) = self.uncollected().take_if(|(session, _)| *session == caller.session) else {
                sensor.operate(caller)?;
                return Err(Failure::service("this session has begun no asynchronous capture"));
            };
            sensor.protect(caller.now);
            let end = |order: &mut Order| *order == Order::Go && std::mem::replace(order, Order::End) == Order::Go;
            sensor.orders_of(caller.session).map(|orders| orders.send_if_modified(end));
            result
        };
        result.await.unwrap_or_else(|_| Err(Failure::service("an internal error")))
    }

    /// Speech has no smaller form that is of any use.
    fn thrifty_download(&self, capture: &str, size: &str) -> Failure {
        let bad_size = (!size.bytes().all(|digit| digit.is_ascii_digit())).then(|| "maxSize".to_string());
        match (uuid("captureId", capture).and_then(|id| self.metadata_of(id)), bad_size) {
            (Err(Failure::BadValue(fields)), bad_size) => {
                Failure::BadValue(fields.into_iter().chain(bad_size).collect())
            }
            (Err(failure), _) => failure,
            (Ok(_), Some(field)) => Failure::BadValue(vec![field]),
            (Ok(_), None) => Failure::Unsupported(Vec::new()),
        }
    }
}
