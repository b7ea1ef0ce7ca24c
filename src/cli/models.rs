//! `voxverify models`: takes each model from its publisher, pinned by its hash.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Subcommand;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use url::Url;
use voxverify_common::files::Draft;

use super::Location;
use super::output::print;
use crate::config::Config;

/// For a connection, and for each part of an answer.
const PATIENCE: Duration = Duration::from_secs(60);
/// What a wheel may hold besides the model.
const MOST_PACKAGING: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    location: Location,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Download the models that models_dir lacks, check those that it has, and print that folder
    Fetch {
        /// Also Whisper, for spoken digits and challenges (290 MB), into whisper_dir
        #[arg(long)]
        digits: bool,
        /// A mirror, which has each file under the path that its publisher gives it
        #[arg(long, value_name = "URL")]
        hub: Option<Url>,
    },
}

/// models/published.toml
#[derive(Deserialize)]
struct Published {
    campplus: Model,
    silero: Model,
    whisper: Model,
}

#[derive(Deserialize)]
struct Model {
    title: String,
    file: String,
    url: String,
    member: Option<String>,
    sha256: String,
    size: u64,
}

impl Arguments {
    pub async fn run(self) -> Result<()> {
        let config = self.location.config()?;
        let Action::Fetch { digits, hub } = self.action;
        fetch(&config, digits, hub.as_ref()).await?;
        print(config.model().folder.display())
    }
}

pub async fn fetch(config: &Config, with_digits: bool, hub: Option<&Url>) -> Result<()> {
    let Published { campplus, silero, whisper } =
        toml::from_str(include_str!("../../models/published.toml")).expect("it is our own file");
    let models_dir = ("models_dir", config.model().folder);
    let speaker = config.model.is_none().then(|| (campplus, models_dir.clone()));
    let digits = with_digits.then(|| (whisper, ("whisper_dir", config.whisper_dir())));
    for (model, (setting, folder)) in speaker.into_iter().chain([(silero, models_dir)]).chain(digits) {
        let path = folder.join(&model.file);
        if path.exists() {
            let checked = File::open(&path).map_err(Into::into).and_then(|file| model.check(file));
            checked.with_context(|| format!("{} is not the published {}", path.display(), model.title))?;
            continue;
        }
        let url = model.url_at(hub)?;
        let draft = std::fs::create_dir_all(&folder).and_then(|()| Draft::create(&path));
        let draft = draft.with_context(|| format!("{setting}: cannot write to {}", folder.display()))?;
        model.download(&url, draft).await.map_err(|error| model.failure(&url, &error, setting))?;
    }
    Ok(())
}

impl Model {
    fn url_at(&self, hub: Option<&Url>) -> Result<Url> {
        let own = Url::parse(&self.url)?;
        let mirrored = hub.map(|hub| Url::parse(&format!("{}{}", hub.as_str().trim_end_matches('/'), own.path())));
        Ok(mirrored.transpose()?.unwrap_or(own))
    }

    async fn download(&self, url: &Url, mut draft: Draft) -> Result<()> {
        let client = reqwest::Client::builder().connect_timeout(PATIENCE).read_timeout(PATIENCE);
        let client = client.user_agent(crate::PRODUCT).build()?;
        let mut response = client.get(url.clone()).send().await?;
        ensure!(response.status().is_success(), "it answered {}", response.status());
        let style = ProgressStyle::with_template("{msg:12} {wide_bar} {bytes}/{total_bytes} {eta}")?;
        let progress = ProgressBar::new(response.content_length().unwrap_or(self.size));
        let progress = progress.with_style(style).with_message(self.title.clone());
        let limit = self.size + self.member.as_ref().map_or(0, |_| MOST_PACKAGING);
        while let Some(chunk) = response.chunk().await? {
            progress.inc(chunk.len() as u64);
            ensure!(progress.position() <= limit, "it sent more than the {limit} octets that were expected");
            draft.append(&chunk)?;
        }
        progress.finish_and_clear();
        if let Some(member) = &self.member {
            let mut content = Vec::new();
            zip::ZipArchive::new(draft.file.reopen()?)?
                .by_name(member)?
                .take(self.size + 1)
                .read_to_end(&mut content)?;
            draft.file.as_file().set_len(0)?;
            draft.file.rewind()?;
            draft.append(&content)?;
        }
        self.check(draft.file.reopen()?)?;
        // A model is no secret, and the server may run as another user.
        draft.file.as_file().set_permissions(PermissionsExt::from_mode(0o644))?;
        draft.finish(true)?;
        eprintln!("Downloaded {} from {}", self.title, url.host_str().unwrap_or_default());
        Ok(())
    }

    fn check(&self, mut file: File) -> Result<()> {
        let mut digest = Sha256::new();
        let mut block = vec![0; 1 << 20];
        while let count @ 1.. = file.read(&mut block)? {
            digest.update(&block[..count]);
        }
        let found = hex::encode(digest.finalize());
        ensure!(found == self.sha256, "its SHA-256 is {found}, not {}", self.sha256);
        Ok(())
    }

    /// One line, with the way round it.
    fn failure(&self, url: &Url, error: &anyhow::Error, setting: &str) -> anyhow::Error {
        let Self { title, file, url: published, member, .. } = self;
        let source = member.as_ref().map_or(published.clone(), |member| format!("{member} from {published}"));
        anyhow!(
            "cannot download {title} from {} ({}); save {source} as {file} in a folder, and name that folder in {setting} \
             or VOXVERIFY_{}",
            url.host_str().unwrap_or_default(),
            error.root_cause(),
            setting.to_uppercase()
        )
    }
}
