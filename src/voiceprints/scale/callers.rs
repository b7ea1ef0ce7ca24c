//! Keeps the voices of recently accepted callers, apart from their decisions so as to cost those nothing.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use voxverify_engine::{Embedding, Exposure, Sample};

use crate::store::{StoredCaller, Subject, now};
use crate::voiceprints::error::Result;
use crate::voiceprints::evidence::together;
use crate::voiceprints::service::Voiceprints;

/// In each repository.
const MOST_CALLERS: usize = 300;
const KEPT_MS: i64 = 30 * 86_400_000;
const PAUSE: Duration = Duration::from_secs(2);
/// A node that is busier than this between two writes keeps a sample of its callers.
const MOST_WAITING: usize = 64;

#[derive(Serialize, Deserialize)]
struct StoredVoice {
    embedding: Vec<f32>,
    speech_ms: u64,
    phrases: usize,
}

pub(super) fn decode_voice(stored: &[u8]) -> Option<(Embedding, Exposure)> {
    let StoredVoice { embedding, speech_ms, phrases } = serde_json::from_slice(stored).ok()?;
    Some((Embedding::new(&embedding)?, Exposure { speech: Duration::from_millis(speech_ms), phrases }))
}

/// Callers who wait to be stored, by repository and identifier.
#[derive(Default)]
pub(in crate::voiceprints) struct CallerNotes(Mutex<BTreeMap<(String, String), StoredCaller>>);

impl CallerNotes {
    /// `enrolled_at` is when the voiceprint that accepted the samples was made.
    pub fn note(&self, Subject { repository, id }: Subject<'_>, enrolled_at: i64, samples: &[Sample]) {
        let Some((mean, exposure)) = together(samples).filter(|_| self.lock().len() < MOST_WAITING) else { return };
        let embedding = mean.direction().iter().map(|value| value * mean.length()).collect();
        let voice = StoredVoice { embedding, speech_ms: exposure.speech.as_millis() as u64, phrases: exposure.phrases };
        let voice = serde_json::to_vec(&voice).expect("it has only numbers");
        let caller = StoredCaller { repository: repository.into(), id: id.into(), enrolled_at, at: now(), voice };
        self.lock().insert((repository.into(), id.into()), caller);
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<(String, String), StoredCaller>> {
        self.0.lock().expect("nothing panics under this lock")
    }
}

impl Voiceprints {
    pub(super) async fn keep_callers(&self) {
        loop {
            tokio::time::sleep(PAUSE).await;
            if let Err(error) = self.store.while_reachable(self.store_callers()).await {
                tracing::debug!(%error, "some callers are missing from the false-accept monitor");
            }
        }
    }

    pub(in crate::voiceprints) async fn store_callers(&self) -> Result<()> {
        let callers: Vec<StoredCaller> = std::mem::take(&mut *self.callers.lock()).into_values().collect();
        if !callers.is_empty() {
            self.store.keep_callers(self.engine.fingerprint(), &callers, MOST_CALLERS).await?;
        }
        Ok(())
    }

    pub(in crate::voiceprints) async fn forget_old_callers(&self) -> Result<()> {
        Ok(self.store.forget_callers_before(now() - KEPT_MS).await?)
    }
}
