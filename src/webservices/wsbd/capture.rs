//! Runs a capture, and keeps what it took for download.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{broadcast, watch};
use uuid::Uuid;
use voxverify_access::Principal;
use voxverify_audio::{Clip, RATE, Statistics};
use voxverify_common::quota::Slot;

use super::Service;
use super::configuration::Configuration;
use super::line_capture::LineCapture;
use super::result::{Failure, OperationResult, Success, item};
use super::sensor::{Caller, Order};
use crate::content::ContentError;
use crate::session::Heard;
use crate::store::{AuditKind, Waveform, now};
use crate::webservices::values::write_time;
use crate::webservices::xml::Element;

/// Audio reaches the line a tick after it came, and must be heard before a timer says that none did.
const LAG: Duration = Duration::from_millis(60);
/// How soon a capture that waits for a call notices that the server is stopping.
const GLANCE: Duration = Duration::from_millis(500);
const LARGEST_HEADER: usize = 1024;

pub(super) struct Kept {
    id: Uuid,
    metadata: Vec<Element>,
    size: usize,
    expires: Instant,
}

/// While it exists, the sensor is busy.
pub(super) struct Running {
    service: Arc<Service>,
    orders: watch::Receiver<Order>,
    audio: broadcast::Receiver<Heard>,
    configuration: Configuration,
    capture: LineCapture,
    /// The call's, at the capture's first frame and at its last.
    statistics: Option<[Statistics; 2]>,
    has_ended: bool,
    _drain: Slot,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.end();
    }
}

impl Service {
    pub(super) fn begin_capture(
        self: &Arc<Self>,
        caller: Caller<'_>,
        ends_at_silence: bool,
    ) -> OperationResult<Running> {
        let mut sensor = self.sensor();
        let configuration = sensor.operate(caller)?.ready()?.configuration;
        let largest = LARGEST_HEADER + 2 * RATE * configuration.maximum_duration.as_millis() as usize / 1000;
        if self.kept().iter().map(|it| it.size).sum::<usize>() + largest > self.settings.storage {
            return Err(Failure::service("maximumStorageCapacity has no room for a capture of maximumDuration"));
        }
        *self.uncollected() = None;
        let audio = self.line.listen();
        let orders = sensor.begin_capture(caller.session);
        let model = self.services.voiceprints.engine.speech_model();
        let mut capture =
            LineCapture::new(caller.now, model, configuration, ends_at_silence, self.settings.capture_timeout);
        if self.line.has_call() {
            capture.handle_call(caller.now);
        }
        Ok(Running {
            service: self.clone(),
            orders,
            audio,
            configuration,
            capture,
            statistics: None,
            has_ended: false,
            _drain: self.services.drain.hold_up(),
        })
    }

    pub(super) fn metadata_of(&self, id: Uuid) -> OperationResult<Vec<Element>> {
        let kept = self.kept();
        kept.iter().find(|it| it.id == id).map(|it| it.metadata.clone()).ok_or(Failure::InvalidId("captureId"))
    }

    pub(super) async fn download(&self, who: &Principal, id: Uuid) -> OperationResult<(Vec<Element>, Waveform)> {
        let metadata = self.metadata_of(id)?;
        let waveform = self.services.issued.read(&id.to_string()).await.map_err(|error| match error {
            ContentError::Expired => Failure::InvalidId("captureId"),
            other => Failure::service(other),
        })?;
        self.audit(who, AuditKind::LineDownloaded, json!({ "capture": label(id) })).await?;
        Ok((metadata, waveform))
    }

    fn kept(&self) -> std::sync::MutexGuard<'_, Vec<Kept>> {
        let mut kept = self.captures.lock().expect("nothing panics under this lock");
        kept.retain(|it| it.expires > Instant::now());
        kept
    }
}

/// Enough to tell captures apart in the audit trail, and too little to fetch one.
fn label(id: Uuid) -> String {
    id.to_string()[..8].into()
}

impl Running {
    /// `base` is the scheme and host of the capture's URI.
    pub async fn run(mut self, who: Principal, base: String) -> OperationResult {
        let id = Uuid::new_v4();
        let outcome = match self.listen().await {
            Ok(clip) => self.store(id, &clip, &who, &base).await,
            Err(failure) => return Err(if self.end() { Failure::Canceled } else { failure }),
        };
        match if self.end() { Err(Failure::Canceled) } else { outcome } {
            Ok(kept) => self.service.kept().push(kept),
            Err(failure) => {
                // If this fails too, nobody learns the identifier, and the audio expires.
                let _ = self.service.services.issued.discard(&id.to_string()).await;
                return Err(failure);
            }
        }
        Ok(Success::Captured(id))
    }

    /// Frees the sensor, and returns whether the capture was cancelled.
    fn end(&mut self) -> bool {
        !std::mem::replace(&mut self.has_ended, true) && self.service.sensor().capture_ended(Instant::now())
    }

    async fn store(&mut self, id: Uuid, clip: &Clip, who: &Principal, base: &str) -> OperationResult<Kept> {
        let service = self.service.clone();
        let captured_at = now();
        let content = self.configuration.encode(clip);
        let mut metadata = self.configuration.items();
        metadata.extend([
            item("captureDate", "dateTime", write_time(captured_at)),
            item("modality", "string", "Voice"),
            item("uri", "anyURI", format!("{base}/wsbd/{}/download/{id}/raw", service.line.name)),
        ]);
        let analysis = service.services.voiceprints.engine.analyse(clip.clone());
        let analysis = tokio::select! {
            analysis = analysis => analysis,
            _ = self.orders.wait_for(|order| *order == Order::Cancel) => return Err(Failure::Canceled),
        };
        let speech = analysis.as_ref().map_or(Duration::ZERO, |sample| sample.speech);
        metadata.push(item("speechSeconds", "double", speech.as_secs_f64()));
        metadata.extend(analysis.err().map(|why| item("problem", "string", why)));
        metadata.extend(self.quality(clip));

        let waveform = Waveform { media_type: self.configuration.content_type.into(), content };
        let facts = json!({ "capture": label(id), "milliseconds": clip.duration().as_millis() as u64 });
        let lifetime = service.services.issued.keep(&id.to_string(), &waveform).await.map_err(Failure::service)?;
        service.audit(who, AuditKind::LineCaptured, facts).await?;
        Ok(Kept { id, metadata, size: waveform.content.len(), expires: Instant::now() + lifetime })
    }

    async fn listen(&mut self) -> OperationResult<Clip> {
        let mut ends_at = None;
        let mut heard_until = Instant::now() - LAG;
        loop {
            let slept_from = Instant::now();
            let due = ends_at
                .into_iter()
                .fold(self.capture.poll_timeout(), Instant::min)
                .clamp(slept_from, slept_from + GLANCE);
            // With no call, no audio can be on its way.
            let lag = if self.capture.has_call() { LAG } else { Duration::ZERO };
            tokio::select! {
                biased;
                Ok(()) = self.orders.changed() => match *self.orders.borrow() {
                    Order::Cancel => return Err(Failure::Canceled),
                    _ => ends_at = Some(Instant::now()),
                },
                heard = self.audio.recv() => match heard {
                    Ok(Heard::Call) => self.capture.handle_call(Instant::now()),
                    // The last of a call that had ended before this capture began.
                    Ok(_) if !self.capture.has_call() => {}
                    Ok(Heard::Frame(at, frame, statistics)) => {
                        self.statistics.get_or_insert([statistics; 2])[1] = statistics;
                        self.capture.handle_frame(at, &frame);
                        heard_until = at;
                    }
                    Ok(Heard::HungUp) | Err(RecvError::Closed) => {
                        return self.capture.finish(Failure::Sensor("the call ended before any speech"));
                    }
                    Err(RecvError::Lagged(_)) => return Err(Failure::Sensor("audio came faster than it could be taken")),
                },
                () = tokio::time::sleep_until((due + lag).into()) => {
                    // After a stall, the audio that has been waiting gets its turn first.
                    if Instant::now() < due + GLANCE {
                        heard_until = due;
                    }
                    if self.service.services.drain.has_begun() && !self.service.line.has_call() {
                        return self.capture.finish(Failure::service("the server is stopping, and takes no more calls"));
                    }
                }
            }
            if ends_at.is_some_and(|at| at <= heard_until) {
                return self.capture.finish(Failure::Sensor("no speech was heard before the capture was ended"));
            } else if let Some(outcome) = self.capture.poll_end(heard_until) {
                return outcome;
            }
        }
    }

    fn quality(&self, clip: &Clip) -> Vec<Element> {
        let [first, last] = self.statistics.unwrap_or_default();
        let received = last.received.saturating_sub(first.received);
        let lost = last.lost.saturating_sub(first.lost);
        let share = |part: f64, whole: f64| format!("{:.4}", part / whole.max(1.0));
        vec![
            item("durationSeconds", "double", clip.duration().as_secs_f64()),
            item("signalToNoiseDb", "double", format!("{:.0}", clip.signal_to_noise_db())),
            item("clippedShare", "double", share(clip.clipped_samples() as f64, clip.samples().len() as f64)),
            item("lostShare", "double", share(lost as f64, (received + lost) as f64)),
            item("codec", "string", last.codec.map_or("", |codec| codec.name())),
        ]
    }
}
