//! `voxverify call`

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Subcommand;
use voxverify_audio::{Clip, Format};
use voxverify_mrcp::nlsml::{self, VoiceprintResult};
use voxverify_mrcp::{Message, Method, Resource};

use super::dial::Dial;
use super::output::{plain, print};
use crate::client::{Call, cause, describe, succeeded};
use crate::session::fields::*;
use crate::voiceprints::Challenge;

#[derive(clap::Args)]
#[command(
    after_help = "The audio is sent in real time. Exits with 0 on success, 1 if the caller is not accepted, and 2 \
        on an error."
)]
pub struct Arguments {
    #[command(flatten)]
    dial: Dial,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Train a voiceprint with the whole of each file, phrase by phrase
    Enrol {
        id: String,
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Verify the speaker of the files, with one phrase from each until there is a decision
    Verify {
        /// One voiceprint, or several separated by commas
        id: String,
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// The Min-Verification-Score [default: the server's]
        #[arg(long, allow_negative_numbers = true)]
        threshold: Option<f32>,
        /// A challenge: the digits that the caller was asked to say
        #[arg(long)]
        digits: Option<String>,
    },
    /// Play each file to the recognizer, as an IVR with no verifier would, and print each result
    Recognize {
        /// Such as 'builtin:speech/digits?length=6' or 'builtin:speech/verify?repository=default;voiceprint=alice'
        grammar: String,
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Play a file to the recorder, and save what it recorded as WAV
    Record { file: PathBuf, output: PathBuf },
}

pub async fn run(Arguments { dial, action }: Arguments) -> Result<ExitCode> {
    let (resource, files) = match &action {
        Action::Enrol { files, .. } | Action::Verify { files, .. } => (Resource::Verifier, &files[..]),
        Action::Recognize { files, .. } => (Resource::Recognizer, &files[..]),
        Action::Record { file, .. } => (Resource::Recorder, std::slice::from_ref(file)),
    };
    let clips =
        files.iter().map(|file| Ok((file.display().to_string(), dial.read(file)?))).collect::<Result<Vec<_>>>()?;
    let mut call = Call::dial(&dial.dialling(resource)?).await?;
    let outcome = match &action {
        Action::Enrol { id, .. } => enrol(&mut call, &dial.repository, id, &clips).await,
        Action::Verify { id, threshold, digits, .. } => {
            verify(&mut call, &dial.repository, id, (*threshold, digits.as_deref()), &clips).await
        }
        Action::Recognize { grammar, .. } => recognize(&mut call, grammar, &clips).await,
        Action::Record { output, .. } => record(&mut call, &clips[0], output).await,
    };
    if let Err(error) = call.hang_up().await
        && outcome.is_ok()
    {
        eprintln!("warning: {error:#}");
    }
    outcome
}

/// The silence that ends a phrase. It outlasts the usual pauses within one.
const PAUSE: Duration = Duration::from_millis(1200);
/// Speech that goes on for longer without a pause is cut, since servers limit an utterance.
const LONGEST_PHRASE: Duration = Duration::from_secs(30);

async fn speak(call: &mut Call, method: Method, clip: &Clip, timer: &'static str) -> Result<Message> {
    let no_input = (clip.duration() + PAUSE).as_millis();
    let wav = Format::Wav.media_type().into();
    call.request(
        method,
        &[
            (timer, PAUSE.as_millis().to_string()),
            (NO_INPUT_TIMEOUT.name, no_input.to_string()),
            (MEDIA_TYPE.name, wav),
        ],
    )
    .await?;
    call.play_until_complete(clip).await
}

/// What the last request left of its clip. The closing silence comes again, since the next phrase may have begun while
/// the server worked.
fn unheard(call: &Call, clip: &Clip) -> Option<Clip> {
    (call.played() < clip.duration()).then(|| clip.after(call.played().saturating_sub(PAUSE).max(PAUSE / 2)))
}

fn note_unheard(call: &Call, file: &str, clip: &Clip) {
    if unheard(call, clip).is_some() {
        let [played, whole] = [call.played(), clip.duration()].map(|it| it.as_secs_f32());
        eprintln!("note: {file}: the phrase ended at a pause, so only {played:.1} s of {whole:.1} s were sent");
    }
}

async fn phrase(call: &mut Call, file: &str, clip: &Clip, is_challenge: bool) -> Result<Vec<VoiceprintResult>> {
    let done = speak(call, Method::Verify, clip, SPEECH_COMPLETE_TIMEOUT.name).await?;
    note_unheard(call, file, clip);
    succeeded(&done).with_context(|| file.to_string())?;
    let findings = done.headers.first(VENDOR_SPECIFIC.name).unwrap_or_default();
    if is_challenge && !findings.contains(CHALLENGE_PASSED) && !findings.contains("wrong-digits") {
        bail!("the server did not check the digits");
    } else if !["", CHALLENGE_PASSED].contains(&findings) {
        eprintln!("note: the server adds {findings:?}");
    }
    nlsml::read(&done.body)
        .ok()
        .filter(|outcomes| !outcomes.is_empty())
        .context("the server's result is not NLSML with a voiceprint")
}

async fn enrol(call: &mut Call, repository: &str, id: &str, clips: &[(String, Clip)]) -> Result<ExitCode> {
    call.start_session(repository, id, "train", &[]).await?;
    for (file, clip) in clips {
        train(call, file, clip).await?;
    }
    call.request(Method::EndSession, &[]).await?;
    print(format!("{id}: enrolled"))?;
    Ok(ExitCode::SUCCESS)
}

/// A phrase that the server cannot use is named and passed over. It fails if that is all of them.
async fn train(call: &mut Call, file: &str, clip: &Clip) -> Result<()> {
    let mut used = 0;
    let mut refusal = None;
    let mut end = Duration::ZERO;
    for piece in clip.pieces(LONGEST_PHRASE) {
        end += piece.duration();
        let mut next = Some(piece);
        while let Some(rest) = next {
            let done = speak(call, Method::Verify, &rest, SPEECH_COMPLETE_TIMEOUT.name).await?;
            next = unheard(call, &rest);
            let place = format!("{file}, from {:.1} s", (end - rest.duration()).as_secs_f32());
            match cause(&done) {
                "000" => used += 1,
                "002" => _ = refusal.get_or_insert(done),
                "011" => {
                    eprintln!("note: {}", plain(&format!("{place}: left out: {}", describe(&done))));
                    refusal = Some(done);
                }
                _ => succeeded(&done).context(place)?,
            }
        }
    }
    match refusal {
        _ if used > 0 => Ok(()),
        Some(done) => succeeded(&done).context(file.to_string()),
        None => bail!("{file} holds no audio"),
    }
}

async fn verify(
    call: &mut Call,
    repository: &str,
    id: &str,
    (threshold, digits): (Option<f32>, Option<&str>),
    clips: &[(String, Clip)],
) -> Result<ExitCode> {
    let mut criteria = vec![(MAX_PHRASES.name, clips.len().to_string())];
    criteria.extend(threshold.map(|threshold| (MIN_VERIFICATION_SCORE.name, threshold.to_string())));
    // Checked here, since the server's refusal would not say what a challenge must be.
    digits.map(str::parse::<Challenge>).transpose().context("--digits")?;
    criteria.extend(digits.map(|digits| (VENDOR_SPECIFIC.name, format!("{CHALLENGE_DIGITS}={digits}"))));
    call.start_session(repository, &id.replace(',', ";"), "verify", &criteria).await?;
    let mut outcomes = Vec::new();
    for (file, clip) in clips {
        outcomes = phrase(call, file, clip, digits.is_some()).await?;
        if outcomes[0].decision != "undecided" {
            break;
        }
    }
    call.request(Method::EndSession, &[]).await?;
    for VoiceprintResult { id, decision, score } in &outcomes {
        print(plain(&format!("{id}: {decision} (score {score})")))?;
    }
    Ok(super::exit_code(outcomes[0].decision == "accepted"))
}

/// It succeeds if the last file matched, and was accepted where there is a decision.
async fn recognize(call: &mut Call, grammar: &str, clips: &[(String, Clip)]) -> Result<ExitCode> {
    let mut is_success = false;
    for (file, clip) in clips {
        let long_enough = (clip.duration() + 2 * PAUSE).as_millis().to_string();
        let timers = [
            (SPEECH_COMPLETE_TIMEOUT.name, PAUSE.as_millis().to_string()),
            (NO_INPUT_TIMEOUT.name, long_enough.clone()),
            (RECOGNITION_TIMEOUT.name, long_enough),
        ];
        call.recognize(grammar, &timers).await?;
        let done = call.play_until_complete(clip).await?;
        note_unheard(call, file, clip);
        if done.body.is_empty() {
            bail!("{file}: {}", describe(&done));
        }
        let slots = nlsml::recognition::read(&done.body).context("the server's result is not NLSML")?;
        is_success = !slots.is_empty() && slots.iter().all(|(name, text)| name != "decision" || text == "accepted");
        let shown =
            |(name, text): &(String, String)| if name.is_empty() { text.clone() } else { format!("{name}={text}") };
        let mut words: Vec<String> = slots.iter().map(shown).collect();
        words.extend(
            (cause(&done) != "000" || done.headers.first(COMPLETION_REASON).is_some()).then(|| describe(&done)),
        );
        print(plain(&format!("{file}: {}", words.join(" "))))?;
    }
    Ok(super::exit_code(is_success))
}

async fn record(call: &mut Call, (file, clip): &(String, Clip), output: &Path) -> Result<ExitCode> {
    let done = speak(call, Method::Record, clip, FINAL_SILENCE.name).await?;
    note_unheard(call, file, clip);
    if !["000", "001"].contains(&cause(&done)) || done.body.is_empty() {
        bail!("the server returned no recording: {}", describe(&done));
    }
    std::fs::write(output, &done.body).with_context(|| format!("cannot write {}", output.display()))?;
    print(format!("{}: recorded {} octets", output.display(), done.body.len()))?;
    Ok(ExitCode::SUCCESS)
}
