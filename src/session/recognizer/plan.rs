//! What one RECOGNIZE asks for.

use std::time::{Duration, Instant};

use voxverify_access::Right;
use voxverify_audio::{CaptureSettings, Format, Purpose};
use voxverify_engine::LONGEST_DIGITS;
use voxverify_mrcp::{Headers, RecognizerCause as Cause, Reply, Request, Status};

use super::builtin::{Builtin, Voice};
use super::grammars::{Grammar, failure, uncompilable};
use super::keys::KeyRules;
use super::results::{DigitGrammars, Selection};
use crate::session::fields::*;
use crate::session::job::Source;
use crate::session::parameters::{Parameters, challenge_in};
use crate::session::shared::Shared;
use crate::voiceprints::VoiceprintError;

pub(super) const SETTABLE: &[&dyn Parameter] = &[
    &CONFIDENCE_THRESHOLD,
    &SENSITIVITY_LEVEL,
    &SPEED_VS_ACCURACY,
    &N_BEST_LIST_LENGTH,
    &NO_INPUT_TIMEOUT,
    &RECOGNITION_TIMEOUT,
    &SPEECH_COMPLETE_TIMEOUT,
    &SPEECH_INCOMPLETE_TIMEOUT,
    &DTMF_INTERDIGIT_TIMEOUT,
    &DTMF_TERM_TIMEOUT,
    &DTMF_TERM_CHAR,
    &DTMF_BUFFER_TIME,
    &SAVE_WAVEFORM,
    &MEDIA_TYPE,
    &SPEECH_LANGUAGE,
    &RECOGNIZER_CONTEXT_BLOCK,
    &ACCEPT_RESULT,
];

pub(super) struct Plan {
    /// Absent if only keys are listened for.
    pub speech: Option<Speech>,
    pub keys: KeyRules,
    pub capture: CaptureSettings,
    pub incomplete_silence: Duration,
    pub starts_timers: bool,
    pub selection: Selection,
    /// In hotword mode, the lengths of utterance that are considered.
    pub hotword: Option<std::ops::RangeInclusive<Duration>>,
    /// Set if the audio is to be saved.
    pub save: Option<Format>,
    /// In place of the live audio.
    pub source: Option<Source>,
    pub writes_buffer: bool,
    pub is_cancelled_by_next: bool,
    pub clears_keys: bool,
    pub is_new_channel: bool,
}

/// What speech is taken for.
pub(super) enum Speech {
    Digits(DigitGrammars),
    /// With the grammar's name.
    Voice(String, Voice),
}

impl Plan {
    pub fn new(
        now: Instant,
        request: &Request,
        grammars: &[Grammar],
        parameters: &Parameters,
        shared: &mut Shared,
    ) -> Result<Self, Reply> {
        let layers = [&request.headers, &parameters.values];
        ACCEPT_RESULT.get(&layers).and(ACCEPT_CHARSET.get(&layers)).and(SPEED_VS_ACCURACY.get(&layers))?;
        let mut speech = speech_in(grammars)?;
        if let Some(Speech::Voice(_, voice)) = &mut speech {
            let in_header = challenge_in(&[&request.headers])?;
            if voice.challenge.as_ref().zip(in_header.as_ref()).is_some_and(|(own, other)| own != other) {
                return Err(uncompilable("the grammar and the vendor parameter ask for different digits"));
            }
            voice.challenge = voice.challenge.take().or(in_header);
        }
        let has_digits =
            speech.as_ref().is_some_and(|it| !matches!(it, Speech::Voice(_, Voice { challenge: None, .. })));
        if has_digits {
            check_for_digits(grammars, &layers, shared)?;
        }
        let longest = shared.limits.utterance.min(if has_digits { LONGEST_DIGITS } else { Duration::MAX });
        let recognition_timeout = RECOGNITION_TIMEOUT.get(&layers)?;
        let incomplete_silence = SPEECH_INCOMPLETE_TIMEOUT.get(&layers)?;
        let complete_silence = SPEECH_COMPLETE_TIMEOUT.get(&layers)?;
        let capture = CaptureSettings {
            model: shared.speech_model.clone(),
            // One digit is as brief as a cough, and must not be dropped as one.
            purpose: if matches!(speech, Some(Speech::Digits(_))) {
                Purpose::RecordingOfSpeech
            } else {
                Purpose::Utterance
            },
            sensitivity: SENSITIVITY_LEVEL.get(&layers)?,
            no_input: NO_INPUT_TIMEOUT.get(&layers)?,
            final_silence: Some(match &speech {
                // An answer gets only one look, so it must be whole by then.
                Some(Speech::Voice(..)) if has_digits => complete_silence.max(incomplete_silence),
                _ => complete_silence,
            }),
            max_time: recognition_timeout.map_or(longest, |it| it.min(longest)),
        };
        let hotword = HOTWORD_MIN_DURATION.get(&layers)?..=HOTWORD_MAX_DURATION.get(&layers)?.unwrap_or(Duration::MAX);
        let plan = Self {
            keys: KeyRules::new(grammars, &layers, recognition_timeout)?,
            speech,
            capture,
            incomplete_silence,
            starts_timers: START_INPUT_TIMERS.get(&layers)?,
            selection: Selection::new(&layers)?,
            hotword: IS_HOTWORD_MODE.get(&layers)?.then_some(hotword),
            save: SAVE_WAVEFORM.get(&layers)?.then_some(MEDIA_TYPE.get(&layers)?),
            source: shared.input_of(now, request, &parameters.values)?,
            writes_buffer: VER_BUFFER_UTTERANCE.get(&layers)?,
            is_cancelled_by_next: CANCEL_IF_QUEUE.get(&layers)?,
            clears_keys: CLEAR_DTMF_BUFFER.get(&layers)?,
            is_new_channel: NEW_AUDIO_CHANNEL.get(&layers)?,
        };
        if plan.writes_buffer {
            shared.check_for_buffer(&request.headers)?;
        }
        if plan.save.is_some() && !shared.client.may_somewhere(Right::Record) {
            return Err(Status::MethodNotAllowed.because("Save-Waveform needs the record right"));
        } else if plan.source.is_some() && plan.speech.is_none() {
            return Err(failure(
                Cause::Error,
                "Input-Waveform-URI needs a grammar for speech; keys come only as RTP events",
            ));
        }
        Ok(plan)
    }

    pub fn voice(&self) -> Option<&Voice> {
        if let Some(Speech::Voice(_, voice)) = &self.speech { Some(voice) } else { None }
    }
}

/// A grammar for a voice matches any speech, so beside it there can only be grammars for keys.
fn speech_in(grammars: &[Grammar]) -> Result<Option<Speech>, Reply> {
    let digits =
        DigitGrammars::among(grammars, |it| if let Builtin::SpokenDigits(lengths) = it { Some(lengths) } else { None });
    let mut voices = grammars.iter().filter_map(|it| match &it.builtin {
        Builtin::Voice(voice) => Some((&it.name, voice)),
        _ => None,
    });
    match voices.next() {
        None => Ok((!digits.is_empty()).then_some(Speech::Digits(digits))),
        Some((name, voice)) if digits.is_empty() && voices.all(|(_, other)| other == voice) => {
            Ok(Some(Speech::Voice(name.clone(), voice.clone())))
        }
        Some(_) => Err(uncompilable("a grammar that verifies or enrols can be active only with DTMF grammars")),
    }
}

fn check_for_digits(grammars: &[Grammar], layers: &[&Headers], shared: &Shared) -> Result<(), Reply> {
    let usual = SPEECH_LANGUAGE.get(layers)?;
    let is_english = |grammar: &Grammar| {
        let language = grammar.language.as_ref().unwrap_or(&usual);
        language.split(['-', '_']).next().is_some_and(|it| it.eq_ignore_ascii_case("en"))
    };
    if !grammars.iter().filter(|it| !matches!(it.builtin, Builtin::KeyedDigits(_))).all(is_english) {
        Err(failure(Cause::LanguageUnsupported, "spoken digits are recognised in English only"))
    } else if !shared.limits.spoken_digits {
        Err(failure(Cause::GrammarLoadFailure, VoiceprintError::NoDigitModel))
    } else {
        Ok(())
    }
}
