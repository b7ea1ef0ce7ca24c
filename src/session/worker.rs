//! How a call's jobs are carried out.

use std::sync::Arc;

use voxverify_access::Principal;
use voxverify_audio::{Clip, Format, Label, Reading, decode_file};
use voxverify_common::{Cause, offload};

use super::job::{Destination, Job, JobResult, LoadError, Source, Stored};
use super::services::Services;
use crate::content::{Access, ContentError, Issued};
use crate::store::Waveform;
use crate::voiceprints::CallFlags;

/// Runs the jobs of one call.
#[derive(Clone)]
pub(super) struct Worker {
    pub services: Arc<Services>,
    pub who: Principal,
    pub flags: CallFlags,
}

impl Worker {
    pub async fn run(self, job: Job) -> JobResult {
        let voiceprints = &self.services.voiceprints;
        let store = &self.services.voiceprints.store;
        let who = &self.who;
        match job {
            Job::Begin(claim) => {
                JobResult::Begun(store.while_reachable(voiceprints.begin(who, self.flags.clone(), claim)).await)
            }
            Job::Query(repository, id) => {
                JobResult::Existed(store.while_reachable(voiceprints.exists(who, &repository, &id)).await)
            }
            Job::Delete(repository, id) => {
                JobResult::Existed(store.while_reachable(voiceprints.delete(who, &repository, &id)).await)
            }
            Job::Commit(session) => {
                JobResult::Committed(store.while_reachable(voiceprints.commit(who, &session)).await.map(drop))
            }
            Job::Load(mut source) => {
                let clip = self.load(&mut source).await;
                JobResult::Loaded(
                    clip,
                    if let Source::Uri(_, access) = source { access.new_cookies } else { Vec::new() },
                )
            }
            Job::Evaluate(evaluation, save) => {
                let saved = self.save(evaluation.clips.first(), save).await;
                let evaluated = store.while_reachable(voiceprints.evaluate(who, evaluation)).await;
                JobResult::Evaluated(evaluated.inspect_err(|error| self.flags.note_failure(error)), saved)
            }
            Job::RefuseOverlong(clip) => JobResult::Evaluated(Err(voiceprints.refuse_overlong(clip).await), None),
            Job::Transcribe(clip, most, save) => {
                let saved = self.save(Some(&clip), save).await;
                let reading = async { Ok(voiceprints.digit_engine()?.transcribe(clip, most).await?) };
                JobResult::Transcribed(reading.await, saved)
            }
            Job::FetchGrammar(url, mut access) => {
                let fetched = self.services.fetcher.get(&url, &mut access).await;
                JobResult::FetchedGrammar(fetched.map(|it| it.content.into()), access.new_cookies)
            }
            Job::CheckWritable(url) => JobResult::Writable(self.services.fetcher.check_writable(&url).await),
            Job::Store(clip, format, mut destination) => {
                let stored = self.store(&clip, format, &mut destination).await;
                JobResult::Stored(
                    stored,
                    if let Destination::Uri(_, access) = destination { access.new_cookies } else { Vec::new() },
                )
            }
        }
    }

    /// For Save-Waveform, whose failure does not fail its request.
    async fn save(&self, clip: Option<&Clip>, format: Option<Format>) -> Option<Stored> {
        let stored = self.store(clip?, format?, &mut Destination::Issued).await;
        stored.inspect_err(|error| tracing::warn!(%error, "cannot save a waveform")).ok()
    }

    async fn load(&self, source: &mut Source) -> Result<Clip, LoadError> {
        let (content, label) = match source {
            Source::Body(body, label) => (body.to_vec(), label.clone()),
            Source::Uri(url, access) => {
                let waveform = self.fetch(url, access).await?;
                (waveform.content, Label::new(&waveform.media_type, url.path()))
            }
        };
        let longest = self.services.limits.utterance;
        let model = self.services.voiceprints.engine.speech_model();
        let decoding = offload(move || decode_file(content, Reading { label, longest, model, ..Reading::default() }));
        Ok(decoding.await.ok_or_else(|| ContentError::Failed(Cause::new("the decoder failed")))??)
    }

    async fn fetch(&self, url: &url::Url, access: &mut Access) -> Result<Waveform, ContentError> {
        let Services { fetcher, issued, .. } = &*self.services;
        let Some(token) = Issued::token_in(url) else { return fetcher.get(url, access).await };
        match issued.read(&token).await {
            // It may be another server's, which the operator has allowed.
            Err(ContentError::Expired) => match fetcher.get(url, access).await {
                Err(ContentError::NotAllowed) => Err(ContentError::Expired),
                outcome => outcome,
            },
            outcome => outcome,
        }
    }

    async fn store(&self, clip: &Clip, format: Format, destination: &mut Destination) -> Result<Stored, ContentError> {
        let encoding = offload({
            let clip = clip.clone();
            move || format.encode(&clip)
        });
        let content = encoding.await.ok_or_else(|| ContentError::Failed(Cause::new("the encoder failed")))?;
        let size = content.len();
        let waveform = Waveform { media_type: format.media_type().into(), content };
        let (uri, body) = match destination {
            Destination::Body(id) => (format!("cid:{id}"), waveform.content),
            Destination::Issued => {
                (self.services.issued.issue(&self.who.call, self.who.address, &waveform).await?, Vec::new())
            }
            Destination::Uri(url, access) => {
                self.services.fetcher.put(url, waveform, access).await?;
                (url.to_string(), Vec::new())
            }
        };
        Ok(Stored { uri, size, duration: clip.duration(), body: body.into() })
    }
}
