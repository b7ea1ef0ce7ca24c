//! An operator's first questions: how calls have gone, and whether anything needs attention.

use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Admin, Answer};
use crate::admin::Ready;
use crate::admin::auth::{Role, Viewer};
use crate::admin::extractors::{Json, Query};
use crate::admin::problem::Problem;
use crate::store::{HOUR_MS, Periods, now};
use crate::voiceprints::manage::{Concern, ConcernKind};
use crate::voiceprints::{DAYS_KEPT, Period};

/// In minutes, as far as any time zone is from UTC.
const LARGEST_OFFSET: i64 = 14 * 60;
/// Of the calls that a node takes, or of the utterances that may wait.
const BUSY_SHARE: f64 = 0.8;

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(activity)).routes(routes!(attention))
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Unit {
    #[default]
    Hour,
    Day,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct Window {
    #[param(inline)]
    by: Option<Unit>,
    /// How many, up to the present one. By default it is 24 hours or 30 days.
    #[param(minimum = 1, maximum = 400)]
    periods: Option<i64>,
    /// In minutes east of UTC. It tells where a day begins, to the hour.
    #[param(minimum = -840, maximum = 840)]
    utc_offset: Option<i64>,
    repository: Option<String>,
}

impl Window {
    fn periods(&self) -> Answer<Periods> {
        let (length, usual) = match self.by.unwrap_or_default() {
            Unit::Hour => (HOUR_MS, 24),
            Unit::Day => (24 * HOUR_MS, 30),
        };
        let count = self.periods.unwrap_or(usual);
        let offset = self.utc_offset.unwrap_or(0);
        if !(1..=DAYS_KEPT).contains(&count) || !(-LARGEST_OFFSET..=LARGEST_OFFSET).contains(&offset) {
            let rule = format!("periods is from 1 to {DAYS_KEPT}, and utc_offset at most {LARGEST_OFFSET} minutes");
            return Err(Problem::malformed(rule));
        }
        // Rounded down, so that a day never begins in the evening before it.
        let offset = offset.div_euclid(60) * HOUR_MS;
        let present = (now() + offset) / length * length - offset;
        Ok(Periods { start: present - (count - 1) * length, length, count })
    }
}

/// Count the calls of every node by hour or day, and by how they ended, oldest first
#[utoipa::path(get, path = "/activity", tag = "server", params(Window), responses((status = OK, body = Vec<Period>)))]
async fn activity(Viewer { admin, reach, .. }: Viewer, Query(window): Query<Window>) -> Answer<Json<Vec<Period>>> {
    let periods = window.periods()?;
    let repositories = admin.repositories_meant(&reach, window.repository).await?;
    Ok(Json(admin.voiceprints.activity(periods, repositories.as_deref()).await?))
}

/// List what needs attention, the gravest first
#[utoipa::path(get, path = "/attention", tag = "server", responses((status = OK, body = Vec<Concern>)))]
async fn attention(Viewer { admin, reach, role, .. }: Viewer) -> Answer<Json<Vec<Concern>>> {
    let mut concerns = admin.voiceprints.concerns(|name| reach.covers(name)).await?;
    concerns.extend(of_load(&admin).map(|message| Concern { kind: ConcernKind::Load, repository: None, message }));
    if role == Role::Admin && reach.limit().is_none() {
        for webhook in admin.store.webhooks().await?.into_iter().filter(|it| !it.last_error.is_empty()) {
            let message = format!("The last post to the webhook {} failed: {}.", webhook.name, webhook.last_error);
            concerns.push(Concern { kind: ConcernKind::FailingWebhook, repository: None, message });
        }
    }
    concerns.sort_by_key(|concern| concern.kind);
    Ok(Json(concerns))
}

fn of_load(admin: &Admin) -> impl Iterator<Item = String> {
    let calls = (admin.switchboard.call_count(), admin.switchboard.most_calls());
    let loads = [(calls, "calls under way"), (admin.voiceprints.engine.queue(), "utterances waiting for the engine")];
    let busy = loads.into_iter().filter(|&((used, most), _)| used as f64 >= BUSY_SHARE * most as f64);
    busy.map(|((used, most), what)| format!("This node has {used} {what}, and takes {most}."))
}
