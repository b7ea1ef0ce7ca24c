//! Live calls: finding and claiming them, and the tokens for one call.

use std::time::Duration;

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::consents::NewConsent;
use super::{Answer, DONE, page_size};
use crate::admin::Ready;
use crate::admin::auth::{Desktop, Operator, Role};
use crate::admin::extractors::{Json, OptionalJson, Path, Query};
use crate::admin::problem::Problem;
use crate::store::{AuditKind, Subject};
use crate::streams::passes::{self, Purpose};
use crate::streams::{NewClaim, Search, StreamError, StreamStatus};
use crate::voiceprints::live::Reason;
use crate::voiceprints::manage::{ConsentState, Page, Time};
use crate::voiceprints::{Decision, VoiceprintError};

const USUAL_TOKEN_SECONDS: u64 = 300;
const LONGEST_TOKEN_SECONDS: u64 = 3600;

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new()
        .routes(routes!(list_streams))
        .routes(routes!(get_stream, end_stream))
        .routes(routes!(claim_stream))
        .routes(routes!(record_stream_consent))
        .routes(routes!(issue_panel))
        .routes(routes!(issue_stream_token))
}

impl Desktop {
    /// One that the token does not reach reads as absent.
    async fn stream(&self, id: &str) -> Answer<StreamStatus> {
        let record = Some(self.admin.streams.get(id).await?).filter(|it| it.is_within(self.reach.limit()));
        Ok(record.ok_or(StreamError::NoStream)?.status)
    }

    /// A viewer stands above this role in all else, but changes nothing.
    fn require_claims(&self) -> Answer<()> {
        let refusal = || Problem::new(StatusCode::FORBIDDEN, "this needs the streams or the operator role");
        (self.role != Role::Viewer).then_some(()).ok_or_else(refusal)
    }

    async fn is_enrolled(&self, repository: &str, id: &str) -> Answer<bool> {
        match self.admin.voiceprints.inspect(repository, id).await {
            Err(VoiceprintError::NoVoiceprint) => Ok(false),
            found => Ok(found.map(|_| true)?),
        }
    }

    /// Its name, if it exists and the token reaches it.
    async fn repository(&self, named: &str) -> Answer<String> {
        let stored = self.admin.services.voiceprints.store.repository(named.trim_end_matches('/')).await?;
        if !self.reach.covers(stored.as_ref().map_or(named, |it| &it.name)) {
            return Err(self.reach.refusal());
        }
        Ok(stored.ok_or_else(|| Problem::from(VoiceprintError::NoRepository).naming(named, None))?.name)
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct StreamSearch {
    /// The SIP Call-ID, or any other identifier that the platform gave the call.
    call_id: Option<String>,
    /// The customer's number. A `+` in front makes no difference.
    caller: Option<String>,
    /// Whether to give those that have lately ended too. By default, only a search by `call_id` does.
    ended: Option<bool>,
    after: Option<String>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List the live calls of every node, newest first
#[utoipa::path(get, path = "/streams", tag = "streams", params(StreamSearch), responses((status = OK, body = Page<StreamStatus>)))]
async fn list_streams(holder: Desktop, Query(query): Query<StreamSearch>) -> Answer<Json<Page<StreamStatus>>> {
    let limit = page_size(query.limit)?;
    // An earlier call from the same number must not be taken for this one.
    let with_ended = query.ended.unwrap_or(query.call_id.is_some());
    let found = holder.admin.streams.find(&Search { call_id: query.call_id, caller: query.caller, with_ended }).await?;
    let cursor = |it: &StreamStatus| format!("{:015}-{}", it.started_at.millis(), it.id);
    let reached = found.into_iter().filter(|it| it.is_within(holder.reach.limit())).map(|it| it.status);
    let later = reached.filter(|it| query.after.as_ref().is_none_or(|after| cursor(it) < *after));
    Ok(Json(Page::new(later.take(limit + 1).collect(), limit, cursor)))
}

/// A live call, with its verdict so far
#[utoipa::path(get, path = "/streams/{id}", tag = "streams", responses((status = OK, body = StreamStatus)))]
async fn get_stream(holder: Desktop, Path(id): Path<String>) -> Answer<Json<StreamStatus>> {
    holder.stream(&id).await.map(Json)
}

/// Stop listening to a live call, which itself goes on (operator)
#[utoipa::path(delete, path = "/streams/{id}", tag = "streams", responses((status = NO_CONTENT)))]
async fn end_stream(holder: Operator, Path(id): Path<String>) -> Answer<StatusCode> {
    let holder: Desktop = holder.lowered();
    holder.stream(&id).await?;
    holder.admin.streams.end(&id).await?;
    let change = holder.admin.store.change(&holder.who.client.name).await?;
    change.commit(AuditKind::SessionEnded, Subject::default(), serde_json::json!({ "call": id })).await?;
    Ok(DONE)
}

/// Say who the caller claims to be, to verify or to enrol her (streams)
///
/// Speech from before the claim counts. Another claim replaces it, and is another guess toward the lock-out. The same
/// claim again changes nothing.
#[utoipa::path(put, path = "/streams/{id}/claim", tag = "streams", request_body = NewClaim, responses((status = OK, body = StreamStatus)))]
async fn claim_stream(
    holder: Desktop,
    Path(id): Path<String>,
    claim: Result<Json<NewClaim>, Problem>,
) -> Answer<Json<StreamStatus>> {
    holder.require_claims()?;
    let Json(claim) = claim?;
    let stream = holder.stream(&id).await?;
    let only = holder.reach.limit().filter(|names| names.len() == 1).map(|names| names[0].clone());
    let named = claim.repository.clone().or(stream.repository).or(only).unwrap_or("default".into());
    let claim = NewClaim { repository: Some(holder.repository(&named).await?), ..claim };
    Ok(Json(holder.admin.streams.claim(&id, &holder.who, claim).await?.status))
}

/// Record the consent, withdrawal or opt-out of the customer that a live call is claimed for (operator)
#[utoipa::path(put, path = "/streams/{id}/consent", tag = "streams", responses((status = NO_CONTENT)))]
async fn record_stream_consent(
    holder: Operator,
    Path(id): Path<String>,
    Json(consent): Json<NewConsent>,
) -> Answer<StatusCode> {
    let mut holder: Desktop = holder.lowered();
    let stream = holder.stream(&id).await?;
    let conflict = |why| Err(Problem::new(StatusCode::CONFLICT, why));
    let (Some(repository), Some(voiceprint)) = (&stream.repository, &stream.voiceprint) else {
        return conflict("the stream has no claim, so nobody is named");
    };
    let service = &holder.admin.services.voiceprints;
    if holder.is_panel {
        // Or a caller could have another's voiceprint erased, and his own voice enrolled in its place.
        let has_opted_out =
            service.consent(repository, voiceprint).await?.is_some_and(|it| it.state == ConsentState::OptedOut);
        let is_hers = stream.verdict.decision == Decision::Accepted || stream.verdict.reason == Some(Reason::Enrolled);
        if stream.verdict.decision == Decision::Rejected || !stream.verdict.flags.is_empty() {
            return conflict("this caller was not accepted, so only an operator can record the customer's wish");
        } else if consent.state != ConsentState::Given && !is_hers && holder.is_enrolled(repository, voiceprint).await?
        {
            return conflict("this caller is not verified, so only an operator can put the voiceprint out of use");
        } else if has_opted_out && consent.state != ConsentState::OptedOut {
            return conflict("this customer has opted out, and only an operator can undo that");
        }
    }
    holder.who = voxverify_access::Principal {
        call: id.into(),
        tag: Some(stream.call_id.into()),
        is_stream: true,
        ..holder.who
    };
    let recorded = service.set_consent(&holder.who, repository, voiceprint, consent.state, &consent.note).await?;
    match recorded.why_kept() {
        // The agent may be talking to the very person who is watched for.
        Some(_) if holder.is_panel => {
            conflict("the opt-out is recorded, but only an operator can erase this voiceprint")
        }
        Some(why) => Err(Problem::new(StatusCode::CONFLICT, why)),
        None => Ok(DONE),
    }
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewPanel {
    /// The only one that the panel may claim in.
    repository: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Panel {
    /// Of the page, with the token in its fragment. Put the server's own URL in front.
    path: String,
    /// It may do with this one stream what its maker may, until that token is revoked.
    token: String,
}

/// Make an agent's panel for one live call (streams)
#[utoipa::path(post, path = "/streams/{id}/panel", tag = "streams", request_body = Option<NewPanel>, responses((status = CREATED, body = Panel)))]
async fn issue_panel(
    holder: Desktop,
    Path(id): Path<String>,
    OptionalJson(panel): OptionalJson<NewPanel>,
) -> Answer<(StatusCode, Json<Panel>)> {
    holder.require_claims()?;
    holder.stream(&id).await?;
    let repository = match &panel.repository {
        Some(named) => Some(holder.repository(named).await?),
        None => None,
    };
    let token = passes::issue(&holder.admin.store, &holder.token, Purpose::Panel { stream: id.clone(), repository });
    let consent = if holder.role >= Role::Operator { "&consent" } else { "" };
    Ok((StatusCode::CREATED, Json(Panel { path: format!("/panel#stream={id}&token={token}{consent}"), token })))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewStreamToken {
    /// How long it may wait to be used. The default is 300.
    #[schema(minimum = 1, maximum = 3600)]
    seconds: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct StreamToken {
    token: String,
    expires_at: Time,
}

/// Make a token that opens one stream, once (streams)
///
/// Twilio sends it as the parameter `token`. One that an operator made also opens /stream/pcm.
#[utoipa::path(post, path = "/stream-tokens", tag = "streams", request_body = Option<NewStreamToken>, responses((status = CREATED, body = StreamToken)))]
async fn issue_stream_token(
    holder: Desktop,
    OptionalJson(new): OptionalJson<NewStreamToken>,
) -> Answer<(StatusCode, Json<StreamToken>)> {
    holder.require_claims()?;
    let seconds =
        Some(new.seconds.unwrap_or(USUAL_TOKEN_SECONDS)).filter(|it| (1..=LONGEST_TOKEN_SECONDS).contains(it));
    let seconds = seconds.ok_or_else(|| Problem::malformed("seconds must be from 1 to 3600"))?;
    let (purpose, until) = Purpose::stream_within(Duration::from_secs(seconds));
    let token = passes::issue(&holder.admin.store, &holder.token, purpose);
    Ok((StatusCode::CREATED, Json(StreamToken { token, expires_at: Time::from_millis(until) })))
}
