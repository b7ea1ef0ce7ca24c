//! Sends audio files to the API, with what says which of their audio is the caller's.

use std::path::Path;

use anyhow::{Context, Result};
use reqwest::multipart::{Form, Part};
use reqwest::{Body, Method, RequestBuilder};
use tokio::fs::File;

use super::api::{Api, ApiError, given};
use crate::voiceprints::manage::Enrolment;

#[derive(clap::Args)]
pub struct Selection {
    /// The caller's channel, from 1, where several have speech
    #[arg(long, value_name = "N")]
    channel: Option<usize>,
    /// Leave out the audio before this time, given as 95.5 or 1:35.5
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    from: Option<f64>,
    /// Leave out the audio after this time
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    to: Option<f64>,
}

#[derive(clap::Args)]
pub struct Whose {
    #[command(flatten)]
    selection: Selection,
    /// A group of agents' voiceprints, whose voices are left out
    #[arg(long, value_name = "GROUP")]
    pub agents: Option<String>,
}

fn seconds(time: &str) -> Result<f64, String> {
    let add = |seconds: f64, part: &str| Some(60.0 * seconds + part.parse::<f64>().ok().filter(|it| *it >= 0.0)?);
    let seconds = time.trim().splitn(3, ':').try_fold(0.0, add);
    seconds.ok_or_else(|| "a time is in seconds, or is minutes:seconds, or hours:minutes:seconds".into())
}

impl Selection {
    pub fn apply(&self, request: RequestBuilder) -> RequestBuilder {
        request.query(&given(&[
            ("channel", self.channel.map(|it| it.to_string())),
            ("from", self.from.map(|it| it.to_string())),
            ("to", self.to.map(|it| it.to_string())),
        ]))
    }
}

/// A file that is read as it is sent. Only its extension is told, since a name may identify a caller.
pub async fn open(path: &Path) -> Result<Part> {
    let unreadable = || format!("cannot read {}", path.display());
    let file = File::open(path).await.with_context(unreadable)?;
    let metadata = file.metadata().await.with_context(unreadable)?;
    anyhow::ensure!(!metadata.is_dir(), "{}: it is a folder", unreadable());
    let part = match metadata.is_file() {
        true => Part::stream_with_length(file, metadata.len()),
        false => Part::stream(Body::from(file)),
    };
    let extension = path.extension().unwrap_or_default().to_string_lossy();
    Ok(part.file_name(format!("audio.{}", extension.replace(|it: char| !it.is_ascii_alphanumeric() && it != '-', ""))))
}

pub fn form(files: impl IntoIterator<Item = Part>) -> Form {
    files.into_iter().fold(Form::new(), |form, file| form.part("file", file))
}

/// The server's refusals name the parameters of its query, and a command has flags in their place.
fn name_flags(refusal: &mut String, for_speaker: &str) {
    let flags = [("`speaker`", for_speaker), ("`from`", "--from"), ("`to`", "--to"), ("`agents`", "--agents")];
    // No flag gives a speaker for each of several files.
    *refusal = refusal.replace(", or give `speakers`", "");
    for (parameter, flag) in flags {
        *refusal = refusal.replace(parameter, flag);
    }
}

/// `more` has further parameters of the query. `for_speaker` is how this command is told a speaker's number.
pub async fn enrol(
    api: &Api,
    (repository, id): (&str, &str),
    files: Vec<Part>,
    whose: &Whose,
    more: &[(&str, Option<String>)],
    for_speaker: &str,
) -> Result<Enrolment, ApiError> {
    let request = api.request(Method::POST, &["repositories", repository, "voiceprints", id, "enrolments"]);
    let query = [&[("agents", whose.agents.clone())], more].concat();
    let request = whose.selection.apply(request).query(&given(&query)).multipart(form(files));
    let mut outcome = api.json(request).await;
    if let Err(ApiError::Refused { message, .. }) = &mut outcome {
        name_flags(message, for_speaker);
    }
    if let Ok(Enrolment { files, .. }) | Err(ApiError::Refused { files, .. }) = &mut outcome {
        files.iter_mut().filter_map(|file| file.refused.as_mut()).for_each(|it| name_flags(it, for_speaker));
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_as_a_player_shows_it() {
        assert_eq!(["95.5", "1:35.5", " 1:00:05"].map(seconds), [Ok(95.5), Ok(95.5), Ok(3605.0)]);
        assert!(["", "-1", "1:-5", "1:2:3:4", "1,5"].into_iter().all(|time| seconds(time).is_err()));
    }
}
