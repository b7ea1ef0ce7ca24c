//! Takes the audio files out of a request, as they arrive.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes};
use axum::extract::{FromRequest, Multipart, Request};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use voxverify_audio::Label;

use super::{Admin, Answer, BODY_TIMEOUT};
use crate::admin::problem::Problem;
use crate::admin::spool::Spool;
use crate::content::{ContentError, Issued};
use crate::store::Waveform;
use crate::voiceprints::manage::Upload;

const MOST_FILES: usize = 100;
/// Four hours of 48 kHz 24-bit stereo fit.
const USUAL_LIMIT: u64 = 4 << 30;
/// Each so many octets that arrive give a body another second.
const SLOWEST_RATE: u64 = 1 << 20;
/// Of a form, what is not the content of its files. The parser keeps that in memory.
const MOST_FRAMING: u64 = 8 << 20;

/// The body, each part of a form, or what each URI of a list names. `name` is for a body that is one file.
///
/// The permit, one of `places`, bounds how many requests hold audio at once.
pub(super) async fn uploads(
    admin: &Admin,
    places: &Arc<Semaphore>,
    request: Request,
    name: &str,
) -> Answer<(Vec<Upload>, OwnedSemaphorePermit)> {
    let permit = places.clone().acquire_owned().await.expect("it is never closed");
    let media_type =
        request.headers().get(CONTENT_TYPE).and_then(|it| it.to_str().ok()).unwrap_or_default().to_string();
    let meter = Arc::new(Meter {
        limit: admin.settings.largest_upload.map_or(USUAL_LIMIT, |it| it as u64),
        started: Instant::now(),
        received: 0.into(),
        kept: 0.into(),
        fault: OnceLock::new(),
    });
    let mut files =
        Files { spool: Spool::new(admin.settings.data_dir.clone()), meter: meter.clone(), found: Vec::new() };
    let received = match media_type.to_ascii_lowercase() {
        kind if kind.starts_with("text/uri-list") => files.take_issued(admin, &admin.read_body(request).await?).await,
        kind if kind.starts_with("multipart/form-data") => files.take_form(&media_type, request.into_body()).await,
        _ => files.take(name, &media_type, meter.clone().watch(request.into_body())).await,
    };
    received.map_err(|error| meter.fault.get().map_or(error, |(status, why)| Problem::new(*status, why)))?;
    let spooled = files.spool.close().await?;
    let upload = |(name, label, range)| Upload { name, label, content: spooled.part(range) };
    Ok((files.found.into_iter().map(upload).collect(), permit))
}

/// Keeps a body within its limits of size and time.
struct Meter {
    limit: u64,
    started: Instant,
    received: AtomicU64,
    /// As the content of files.
    kept: AtomicU64,
    /// Why the body was cut off. The form's parser would tell it in its own words.
    fault: OnceLock<(StatusCode, String)>,
}

impl Meter {
    fn watch(self: Arc<Self>, body: Body) -> impl Stream<Item = Result<Bytes, String>> + Send {
        stream::unfold((self, body.into_data_stream()), |(meter, mut body)| async {
            let next = meter.next(&mut body).await.map_err(|fault| meter.fault.get_or_init(|| fault).1.clone());
            Some((next.transpose()?, (meter, body)))
        })
    }

    async fn next(&self, body: &mut BodyDataStream) -> Result<Option<Bytes>, (StatusCode, String)> {
        let deadline = self.started + BODY_TIMEOUT + Duration::from_secs(self.received.load(Relaxed) / SLOWEST_RATE);
        let next = timeout_at(deadline, body.next()).await;
        let next = next.map_err(|_| (StatusCode::REQUEST_TIMEOUT, "the body came too slowly".into()))?;
        let chunk = next.transpose().map_err(|_| (StatusCode::BAD_REQUEST, "the body is incomplete".into()))?;
        let count = chunk.as_ref().map_or(0, |it| it.len() as u64);
        let before = self.received.fetch_add(count, Relaxed);
        if before + count > self.limit {
            return Err(self.too_large());
        } else if before - self.kept.load(Relaxed) > MOST_FRAMING {
            return Err((StatusCode::BAD_REQUEST, "the form has no boundary where one is due".into()));
        }
        Ok(chunk)
    }

    fn too_large(&self) -> (StatusCode, String) {
        (StatusCode::PAYLOAD_TOO_LARGE, format!("the audio is larger than {} octets (max_upload_bytes)", self.limit))
    }
}

struct Files {
    spool: Spool,
    meter: Arc<Meter>,
    /// With each one's place in the spool.
    found: Vec<(String, Label, Range<u64>)>,
}

impl Files {
    async fn take(
        &mut self,
        name: &str,
        media_type: &str,
        content: impl Stream<Item = Result<Bytes, String>>,
    ) -> Answer<()> {
        if self.found.len() == MOST_FILES {
            let rule = format!("an enrolment takes at most {MOST_FILES} files");
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, rule));
        }
        let start = self.spool.length();
        let mut content = std::pin::pin!(content);
        while let Some(chunk) = content.next().await {
            self.spool.append(&chunk.map_err(Problem::malformed)?).await?;
            self.meter.kept.store(self.spool.length(), Relaxed);
        }
        self.found.push((name.into(), Label::new(media_type, name), start..self.spool.length()));
        Ok(())
    }

    async fn take_form(&mut self, media_type: &str, body: Body) -> Answer<()> {
        let body = Body::from_stream(self.meter.clone().watch(body));
        let mut form = Request::builder().header(CONTENT_TYPE, media_type).body(body).map_err(Problem::malformed)?;
        axum::extract::DefaultBodyLimit::disable().apply(&mut form);
        let mut form = Multipart::from_request(form, &()).await.map_err(|it| Problem::malformed(it.body_text()))?;
        while let Some(part) = form.next_field().await.map_err(|it| Problem::malformed(it.body_text()))? {
            let [name, media_type] =
                [part.file_name(), part.content_type()].map(|text| text.unwrap_or_default().to_string());
            self.take(&name, &media_type, part.map(|chunk| chunk.map_err(|it| it.body_text()))).await?;
        }
        Ok(())
    }

    async fn take_issued(&mut self, admin: &Admin, list: &[u8]) -> Answer<()> {
        let list = String::from_utf8_lossy(list);
        for uri in list.lines().map(str::trim).filter(|it| !it.is_empty() && !it.starts_with('#')) {
            let Waveform { media_type, content } = issued_audio(admin, uri).await?;
            if self.spool.length() + content.len() as u64 > self.meter.limit {
                let (status, why) = self.meter.too_large();
                return Err(Problem::new(status, why));
            }
            self.take(uri, &media_type, stream::iter([Ok(content.into())])).await?;
        }
        Ok(())
    }
}

async fn issued_audio(admin: &Admin, uri: &str) -> Answer<Waveform> {
    let token = uri.parse().ok().and_then(|url| Issued::token_in(&url));
    let foreign =
        || Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "a URI is not that of a capture or a recording of ours");
    admin.services.issued.read(&token.ok_or_else(foreign)?).await.map_err(|error| {
        Problem::new(
            if error == ContentError::Expired { StatusCode::NOT_FOUND } else { StatusCode::SERVICE_UNAVAILABLE },
            error,
        )
    })
}
