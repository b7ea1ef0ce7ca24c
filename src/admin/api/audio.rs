//! Enrolling, verifying and identifying from audio files.

use std::num::NonZeroUsize;
use std::time::Duration;

use axum::extract::Request;
use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::uploads::uploads;
use super::{Answer, checked_threshold};
use crate::admin::Ready;
use crate::admin::auth::Operator;
use crate::admin::extractors::{Json, Path, Query};
use crate::admin::problem::Problem;
use crate::voiceprints::manage::{Demands, Enrolment, Selection, Verification, Whose};

/// In seconds, as long as a file may be.
const LATEST_TIME: f64 = 14_400.0;

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(enrol)).routes(routes!(verify)).routes(routes!(identify))
}

/// An audio file, known by its content, or else by its Content-Type or name.
#[derive(Deserialize, ToSchema)]
#[schema(value_type = String, format = Binary)]
#[expect(dead_code, reason = "it only describes a body")]
struct AudioFile(Vec<u8>);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "it only describes a body")]
struct AudioFiles {
    file: Vec<AudioFile>,
}

/// The query of an operation on audio: what they all take, and then its own fields. serde cannot both flatten a
/// structure and refuse unknown names.
macro_rules! audio_query {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Deserialize, IntoParams)]
        #[serde(deny_unknown_fields)]
        struct $name {
            /// Counted from 1. It is needed if several channels have speech of their own.
            #[param(minimum = 1, maximum = 1000, value_type = Option<usize>)]
            channel: Option<NonZeroUsize>,
            /// In seconds. Audio before it is left out.
            #[param(minimum = 0, maximum = 14400, value_type = Option<f64>)]
            from: Option<f64>,
            /// In seconds. Audio after it is left out.
            #[param(minimum = 0, maximum = 14400, value_type = Option<f64>)]
            to: Option<f64>,
            /// For a body that is one file. Its extension tells the format of audio that has no header.
            #[param(value_type = Option<String>)]
            file_name: Option<String>,
            $($own)*
        }

        impl $name {
            fn part(&self) -> Answer<Part> {
                let file_name = self.file_name.clone().unwrap_or_default();
                Ok(Part { selection: selection(self.channel, self.from, self.to)?, file_name })
            }
        }
    };
}

audio_query!(Enrolling {
    /// The caller's number among the file's speakers, as an earlier answer gave it.
    #[param(minimum = 1, maximum = 1000, value_type = Option<usize>)]
    speaker: Option<NonZeroUsize>,
    /// A group of the repository, whose members' voices are left out.
    agents: Option<String>,
    /// A channel for each file, in their order and with commas between them. 0 leaves a file to `channel`.
    #[param(pattern = "^[0-9]{1,3}(,[0-9]{1,3})*$", value_type = Option<String>)]
    channels: Option<String>,
    /// The same for the caller's number among each file's speakers.
    #[param(pattern = "^[0-9]{1,3}(,[0-9]{1,3})*$", value_type = Option<String>)]
    speakers: Option<String>,
});

audio_query!(Verifying {
    /// In place of the repository's.
    #[param(minimum = -1, maximum = 1)]
    threshold: Option<f64>,
    /// A challenge: the digits that the caller was asked to say, from 4 to 20 of them.
    #[param(pattern = "^[0-9]{4,20}$", value_type = Option<String>)]
    digits: Option<String>,
});

audio_query!(Identifying {
    /// In place of the repository's, which rises with the number of voiceprints.
    #[param(minimum = -1, maximum = 1)]
    threshold: Option<f64>,
    /// The group to search, in place of the whole repository.
    group: Option<String>,
    /// A challenge: the digits that the caller was asked to say, from 4 to 20 of them.
    #[param(pattern = "^[0-9]{4,20}$", value_type = Option<String>)]
    digits: Option<String>,
});

/// What every query says of the audio.
struct Part {
    selection: Selection,
    file_name: String,
}

fn selection(channel: Option<NonZeroUsize>, from: Option<f64>, to: Option<f64>) -> Answer<Selection> {
    let from = from.unwrap_or(0.0);
    if ![from].iter().chain(&to).all(|time| (0.0..=LATEST_TIME).contains(time)) {
        return Err(Problem::malformed("`from` and `to` are seconds from 0 to 14400"));
    } else if to.is_some_and(|to| to <= from) {
        return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "`to` must be later than `from`"));
    }
    let time = |seconds: f64| Duration::from_secs_f64(seconds.abs());
    Ok(Selection { channel: channel.map(usize::from), from: time(from), to: to.map(time) })
}

fn for_each_file(list: Option<String>) -> Answer<Vec<Option<NonZeroUsize>>> {
    let number = |item: &str| {
        let is_plain = item.len() <= 3 && item.bytes().all(|octet| octet.is_ascii_digit());
        item.parse().ok().filter(|_| is_plain).map(NonZeroUsize::new)
    };
    let numbers: Option<_> = list.iter().flat_map(|list| list.split(',')).map(number).collect();
    numbers.ok_or_else(|| Problem::malformed("`channels` and `speakers` are numbers with commas between them"))
}

fn demands(threshold: Option<f64>, digits: Option<String>) -> Answer<Demands> {
    let threshold = threshold.map(checked_threshold).transpose()?;
    let challenge = digits.map(|digits| digits.parse()).transpose().map_err(Problem::malformed)?;
    Ok(Demands { threshold, challenge })
}

/// URIs that this server or another on its database issued, one on each line.
#[derive(Deserialize, ToSchema)]
#[expect(dead_code, reason = "it only describes a body")]
struct IssuedUris(String);

/// Enrol a voiceprint from one file or several, or add to one (operator)
#[utoipa::path(
    post, path = "/repositories/{name}/voiceprints/{id}/enrolments", tag = "audio", params(Enrolling),
    request_body(content((AudioFile = "application/octet-stream"), (AudioFiles = "multipart/form-data"), (IssuedUris = "text/uri-list"))),
    responses((status = CREATED, body = Enrolment)),
)]
async fn enrol(
    Operator { admin, who, .. }: Operator,
    Path((name, id)): Path<(String, String)>,
    Query(query): Query<Enrolling>,
    request: Request,
) -> Answer<(StatusCode, Json<Enrolment>)> {
    let Part { selection, file_name } = query.part()?;
    let channels = for_each_file(query.channels)?;
    let speakers = for_each_file(query.speakers)?;
    let whose = Whose { selection, speaker: query.speaker, agents: query.agents, channels, speakers };
    let (uploads, _permit) = uploads(&admin, &admin.uploads, request, &file_name).await?;
    let mut files = Vec::new();
    match admin.services.voiceprints.enrol_files(&who, (&name, &id), uploads, &whose, &mut files).await {
        Ok(enrolment) => Ok((StatusCode::CREATED, Json(enrolment))),
        Err(error) => Err(Problem::from(error).with_files(files)),
    }
}

/// Verify a claimed identity (operator)
#[utoipa::path(
    post, path = "/repositories/{name}/voiceprints/{id}/verifications", tag = "audio", params(Verifying),
    request_body(content((AudioFile = "application/octet-stream"), (IssuedUris = "text/uri-list"))), responses((status = OK, body = Verification)),
)]
async fn verify(
    operator: Operator,
    Path((name, id)): Path<(String, String)>,
    Query(query): Query<Verifying>,
    request: Request,
) -> Answer<Json<Verification>> {
    compare(operator, &name, &id, query.part()?, demands(query.threshold, query.digits)?, request).await
}

/// Find the ten best voiceprints in a repository or a group (operator)
#[utoipa::path(
    post, path = "/repositories/{name}/identifications", tag = "audio", params(Identifying),
    request_body(content((AudioFile = "application/octet-stream"), (IssuedUris = "text/uri-list"))), responses((status = OK, body = Verification)),
)]
async fn identify(
    operator: Operator,
    Path(name): Path<String>,
    Query(query): Query<Identifying>,
    request: Request,
) -> Answer<Json<Verification>> {
    compare(
        operator,
        &name,
        &format!("group:{}", query.group.as_deref().unwrap_or("*")),
        query.part()?,
        demands(query.threshold, query.digits)?,
        request,
    )
    .await
}

async fn compare(
    Operator { admin, who, .. }: Operator,
    name: &str,
    id: &str,
    Part { selection, file_name }: Part,
    demands: Demands,
    request: Request,
) -> Answer<Json<Verification>> {
    let places = if demands.challenge.is_some() { &admin.answers } else { &admin.uploads };
    let (uploads, _permit) = uploads(&admin, places, request, &file_name).await?;
    let [upload] = uploads
        .try_into()
        .map_err(|_| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "send exactly one audio file"))?;
    Ok(Json(admin.services.voiceprints.verify_file(&who, name, id, upload, selection, demands).await?))
}
