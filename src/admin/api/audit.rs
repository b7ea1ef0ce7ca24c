//! The audit trail.

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Admin, Answer, LARGEST_PAGE, page_size};
use crate::admin::Ready;
use crate::admin::auth::{Reach, Viewer};
use crate::admin::extractors::{Json, Path, Query};
use crate::admin::problem::Problem;
use crate::store::{AuditKind, AuditQuery, Entry, StoreError, Subject};
use crate::table::{csv_header, csv_line};
use crate::voiceprints::manage::{Page, Time, sentence};

/// The entry's own fields, then the usual ones of its detail, then all of that.
const COLUMNS: [&str; 13] = [
    "sequence",
    "at",
    "kind",
    "actor",
    "repository",
    "voiceprint",
    "decision",
    "score",
    "threshold",
    "model",
    "tag",
    "detail",
    "hash",
];

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new()
        .routes(routes!(search_audit))
        .routes(routes!(export_audit))
        .routes(routes!(check_audit))
        .routes(routes!(list_kinds))
}

#[derive(Serialize, ToSchema)]
struct AuditEntry {
    sequence: i64,
    at: Time,
    kind: String,
    /// A client's name, or `token:` and a token's.
    actor: String,
    repository: String,
    voiceprint: String,
    #[schema(value_type = Object)]
    detail: Value,
    hash: String,
}

impl From<Entry> for AuditEntry {
    fn from(Entry { sequence, at, kind, actor, repository, voiceprint, detail, hash }: Entry) -> Self {
        let detail = serde_json::from_str(&detail).unwrap_or_else(|_| serde_json::json!({ "damaged": detail }));
        Self { sequence, at: Time::from_millis(at), kind, actor, repository, voiceprint, detail, hash }
    }
}

#[derive(Serialize, ToSchema)]
struct ToldEntry {
    #[serde(flatten)]
    entry: AuditEntry,
    /// What happened, for a person. Its wording may change.
    sentence: String,
}

impl From<Entry> for ToldEntry {
    fn from(entry: Entry) -> Self {
        let kind = entry.kind();
        let entry = AuditEntry::from(entry);
        let subject = Subject { repository: &entry.repository, id: &entry.voiceprint };
        let told = kind.map(|kind| sentence(kind, subject, &entry.detail));
        Self { sentence: told.unwrap_or_else(|| "This entry is of no known kind.".into()), entry }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct Filter {
    kind: Option<String>,
    actor: Option<String>,
    repository: Option<String>,
    voiceprint: Option<String>,
    /// Text anywhere in the detail, such as a Logging-Tag or a call's identifier.
    search: Option<String>,
    /// An RFC 3339 time, or a date in UTC.
    since: Option<String>,
    /// The same. Entries at this time are left out.
    until: Option<String>,
    #[param(value_type = Option<i64>)]
    after: Option<i64>,
    /// For a page. An export has no limit.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

impl Filter {
    /// Pending entries are chained first, so that the search finds every result that has been given.
    async fn query(self, admin: &Admin, reach: &Reach, newest_first: bool) -> Answer<(AuditQuery, usize)> {
        let millis = |text: String| {
            let time = text.parse().or_else(|_| format!("{text}T00:00:00Z").parse::<jiff::Timestamp>());
            let rule = "since and until are dates such as 2026-12-31, or times such as 2026-12-31T23:00:00Z";
            time.map(|time| time.as_millisecond()).map_err(|_| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, rule))
        };
        let Self { kind, actor, repository, voiceprint, search: text, since, until, after, limit } = self;
        let (since, until) = (since.map(millis).transpose()?, until.map(millis).transpose()?);
        let known = |name: String| {
            let names: Vec<_> = AuditKind::ALL.iter().map(|kind| kind.name()).collect();
            let rule = format!("there is no kind {name:?}; the kinds are {}", names.join(", "));
            AuditKind::from_name(&name).ok_or_else(|| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, rule))
        };
        let kind = kind.map(known).transpose()?;
        let repositories = reach.narrowed_to(repository.as_deref())?;
        admin.store.settle().await;
        if let Some(name) = &repository {
            // One that was deleted still has its entries.
            let any = AuditQuery { repositories: repositories.clone(), newest_first: true, ..AuditQuery::default() };
            if let Err(absence) = admin.check_repository(name).await
                && admin.store.audit(&any, 1).await?.entries.is_empty()
            {
                return Err(absence);
            }
        }
        Ok((
            AuditQuery { kind, actor, repositories, voiceprint, text, since, until, after, newest_first },
            page_size(limit)?,
        ))
    }
}

/// Search the audit trail, newest first
///
/// A search that has run for 3 s gives what it has found, which may be nothing, and a `next` to go on from.
#[utoipa::path(get, path = "/audit", tag = "audit", params(Filter), responses((status = OK, body = Page<ToldEntry>)))]
async fn search_audit(
    Viewer { admin, reach, .. }: Viewer,
    Query(filter): Query<Filter>,
) -> Answer<Json<Page<ToldEntry>>> {
    let (query, limit) = filter.query(&admin, &reach, true).await?;
    let found = admin.store.audit(&query, limit + 1).await?;
    let page =
        Page::new(found.entries.into_iter().map(ToldEntry::from).collect(), limit, |it| it.entry.sequence.to_string());
    Ok(Json(Page { next: page.next.or(found.stopped_at.map(|last| last.to_string())), ..page }))
}

/// List the kinds of entry
#[utoipa::path(get, path = "/audit/kinds", tag = "audit", responses((status = OK, body = Vec<String>)))]
async fn list_kinds(_: Viewer) -> Json<Vec<&'static str>> {
    Json(AuditKind::ALL.iter().map(|kind| kind.name()).collect())
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum ExportFormat {
    Jsonl,
    Csv,
}

impl ExportFormat {
    fn line(self, entry: Entry) -> Vec<u8> {
        let entry = serde_json::to_value(AuditEntry::from(entry)).expect("it has only plain fields");
        let cell = |column| match entry.get(column).or(entry["detail"].get(column)) {
            Some(Value::String(text)) => text.clone(),
            other => other.map(Value::to_string).unwrap_or_default(),
        };
        if self == Self::Csv { csv_line(COLUMNS.map(cell)) } else { format!("{entry}\n").into() }
    }
}

/// Download the audit trail, oldest first, as JSON Lines or as CSV in which no cell can run as a formula
#[utoipa::path(
    get, path = "/audit/export/{format}", tag = "audit", params(("format" = inline(ExportFormat), Path), Filter),
    responses((status = OK, content(("application/x-ndjson"), ("text/csv")))),
)]
async fn export_audit(
    Viewer { admin, reach, .. }: Viewer,
    Path(format): Path<ExportFormat>,
    Query(filter): Query<Filter>,
) -> Answer<impl IntoResponse> {
    let query = filter.query(&admin, &reach, false).await?.0;
    let pages = stream::try_unfold((admin.store, query), move |(store, query)| async move {
        let began = std::time::Instant::now();
        let found = store.audit(&query, LARGEST_PAGE).await?;
        let after = found.stopped_at.or(found.entries.last().map(|last| last.sequence));
        let lines: Vec<u8> = found.entries.into_iter().flat_map(|entry| format.line(entry)).collect();
        store.give_way(began).await;
        Ok::<_, StoreError>(after.map(|after| (lines, (store, AuditQuery { after: Some(after), ..query }))))
    });
    let (media_type, head) = match format {
        ExportFormat::Csv => ("text/csv; charset=utf-8", csv_header(&COLUMNS)),
        ExportFormat::Jsonl => ("application/x-ndjson", Vec::new()),
    };
    Ok(([(CONTENT_TYPE, media_type)], Body::from_stream(stream::iter([Ok(head)]).chain(pages))))
}

#[derive(Serialize, ToSchema)]
struct ChainCheck {
    intact: bool,
    /// How many entries hold, and the hash of the last of them. Keep it elsewhere, to compare with later.
    entries: i64,
    head: String,
    /// The number and hash of the last entry that has gone to an archive. The check began after it.
    archived: i64,
    archived_head: String,
    /// The first entry that was altered or is missing.
    broken_at: Option<i64>,
}

/// Check the audit trail's hash chain
#[utoipa::path(get, path = "/audit/check", tag = "audit", responses((status = OK, body = ChainCheck)))]
async fn check_audit(Viewer { admin, .. }: Viewer) -> Answer<Json<ChainCheck>> {
    let chain = admin.store.check_chain().await?;
    Ok(Json(ChainCheck {
        intact: chain.broken_at.is_none(),
        entries: chain.entries,
        head: chain.head,
        archived: chain.archived.sequence,
        archived_head: chain.archived.hash,
        broken_at: chain.broken_at,
    }))
}
