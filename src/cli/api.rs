//! Finds a server and its token, and calls its API.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use url::Url;
use voxverify_common::files::{Draft, read_text_file};
use voxverify_net::read_certificates;

use super::Location;
use super::output::Printer;
use crate::admin::TOKEN_FILE;
use crate::server::storage::URL_FILE;
use crate::voiceprints::manage::FileOutcome;

/// In a segment of a path.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

#[derive(clap::Args)]
#[command(next_help_heading = "Server")]
pub struct Remote {
    /// The server's URL [default: that of the server on the data folder]
    #[arg(long, global = true, env = "VOXVERIFY_URL")]
    url: Option<Url>,
    /// A file that holds the token [default: VOXVERIFY_TOKEN, or admin-token in the data folder]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// PEM certificates to trust for an https URL, in place of the system's
    #[arg(long, global = true, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    #[command(flatten)]
    location: Location,
    /// Print JSON in place of tables
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{0}")]
    Unreachable(String),
    #[error("{message}")]
    Refused { status: StatusCode, message: String, files: Vec<FileOutcome> },
}

impl ApiError {
    /// For an enrolment, what became of each file that was looked at.
    pub fn files(&self) -> &[FileOutcome] {
        if let Self::Refused { files, .. } = self { files } else { &[] }
    }

    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Unreachable(_) => 5,
            Self::Refused { status: StatusCode::NOT_FOUND, .. } => 3,
            Self::Refused { status: StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, .. } => 4,
            Self::Refused { .. } => super::ERROR,
        }
    }
}

/// A connection to a server's API. Build a `request`, and give it to `send`, `json` or `act`.
pub struct Api {
    client: reqwest::Client,
    base: Url,
    token: String,
    pub printer: Printer,
}

impl Remote {
    pub fn connect(&self) -> Result<Api> {
        let token = match &self.token_file {
            Some(path) => Some(read_token(path)?),
            None => std::env::var("VOXVERIFY_TOKEN").ok(),
        };
        let (base, token) = match (self.url.clone(), token) {
            (Some(url), Some(token)) => (url, token),
            (url, token) => self.complete_from_data_folder(url, token)?,
        };
        let client = http_client(&base, self.ca_file.as_deref())?;
        Ok(Api { client, base, token: token.trim().into(), printer: Printer { json: self.json } })
    }

    fn complete_from_data_folder(&self, url: Option<Url>, token: Option<String>) -> Result<(Url, String)> {
        let folder = self.location.config()?.data_dir();
        let local = read_text_file(&folder.join(URL_FILE)).ok().and_then(|text| Url::parse(text.trim()).ok());
        let no_server = || {
            ApiError::Unreachable(format!(
                "no server with an API has run on {}; start one, or give --url or --data-dir",
                folder.display()
            ))
        };
        let base = url.or(local.clone()).ok_or_else(no_server)?;
        let token = match token {
            Some(token) => token,
            // This host's token must never go to another.
            None if Some(&base) == local.as_ref() => read_token(&folder.join(TOKEN_FILE))?,
            None => anyhow::bail!("a server given by --url needs --token-file or VOXVERIFY_TOKEN"),
        };
        Ok((base, token))
    }
}

fn read_token(path: &Path) -> Result<String> {
    read_text_file(path).with_context(|| format!("cannot read the token in {}", path.display()))
}

pub fn http_client(url: &Url, ca_file: Option<&Path>) -> Result<reqwest::Client> {
    anyhow::ensure!(["http", "https"].contains(&url.scheme()), "the URL must begin with http:// or https://");
    let mut client = reqwest::Client::builder()
        .user_agent(crate::PRODUCT)
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(std::time::Duration::from_secs(10));
    if ca_file.is_some() || url.scheme() == "http" {
        let roots = ca_file.map(|path| read_certificates(("--ca-file", path))).transpose()?.unwrap_or_default();
        let roots: Result<Vec<_>, _> = roots.iter().map(|root| reqwest::Certificate::from_der(root)).collect();
        client = client.tls_certs_only(roots?);
    }
    Ok(client.build()?)
}

impl Api {
    /// Each part of `path` is one segment, whatever it holds.
    pub fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        let mut url = self.base.clone();
        // A URL would drop a tab, or a segment of dots, and so name something else. No name has a semicolon.
        let segment = |&text: &&str| match text {
            "." | ".." => format!("/{text};"),
            _ => format!("/{}", utf8_percent_encode(text, ESCAPED)),
        };
        url.set_path(&format!(
            "{}/v1{}",
            self.base.path().trim_end_matches('/'),
            path.iter().map(segment).collect::<String>()
        ));
        self.client.request(method, url).bearer_auth(&self.token)
    }

    pub fn url_of(&self, path: &str) -> String {
        self.base.as_str().trim_end_matches('/').to_string() + path
    }

    /// `upgrade` makes the request's URL and headers from the server's URL. The token is not sent.
    pub async fn open_socket(&self, upgrade: impl FnOnce(&Url) -> Result<(Url, HeaderMap)>) -> Result<Response> {
        let (url, headers) = upgrade(&self.base)?;
        Ok(self.send(self.client.get(url).headers(headers)).await?)
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<Response, ApiError> {
        #[derive(Deserialize)]
        struct Problem {
            error: String,
            #[serde(default)]
            files: Vec<FileOutcome>,
        }
        let response = request.send().await.map_err(|error| self.unreachable(error))?;
        let status = response.status();
        if status.is_success() || status == StatusCode::SWITCHING_PROTOCOLS {
            return Ok(response);
        }
        let problem = response
            .json()
            .await
            .unwrap_or_else(|_| Problem { error: format!("the server answered {status}"), files: Vec::new() });
        Err(ApiError::Refused { status, message: problem.error, files: problem.files })
    }

    pub async fn json<T: serde::de::DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, ApiError> {
        self.send(request).await?.json().await.map_err(|error| self.unreachable(error))
    }

    pub async fn get(&self, path: &[&str]) -> Result<Value> {
        Ok(self.json(self.request(Method::GET, path)).await?)
    }

    /// For an operation with no result but its success.
    pub async fn act(&self, request: RequestBuilder, done: &str) -> Result<()> {
        self.send(request).await?;
        self.printer.done(done)
    }

    /// Follows `next` until there are `most` items.
    pub async fn pages(&self, path: &[&str], filter: &[(&str, Option<String>)], most: usize) -> Result<Value> {
        let mut items = Vec::new();
        let mut after = None;
        loop {
            let paging = [("after", after), ("limit", Some((most - items.len()).clamp(1, 1000).to_string()))];
            let page: crate::voiceprints::manage::Page<Value> =
                self.json(self.request(Method::GET, path).query(&given(filter)).query(&given(&paging))).await?;
            items.extend(page.items);
            after = page.next;
            if after.is_none() || items.len() >= most {
                after.inspect(|_| eprintln!("note: there are more than these {most}; raise --limit"));
                return Ok(items.into());
            }
        }
    }

    /// The file appears whole, and only its owner can read it. Returns its size.
    pub async fn download(&self, request: RequestBuilder, path: &Path) -> Result<u64> {
        let mut response = self.send(request).await?;
        let unwritable = || format!("cannot write {}", path.display());
        let mut draft = Draft::create(path).with_context(unwritable)?;
        while let Some(chunk) = response.chunk().await.map_err(|error| self.unreachable(error))? {
            draft.append(&chunk).with_context(unwritable)?;
        }
        draft.finish(true).with_context(unwritable)
    }

    fn unreachable(&self, error: reqwest::Error) -> ApiError {
        ApiError::Unreachable(format!("no answer from {}: {}", self.base, crate::content::ContentError::from(error)))
    }
}

/// The parameters that have a value.
pub fn given<'a>(parameters: &'a [(&'a str, Option<String>)]) -> Vec<(&'a str, &'a str)> {
    parameters.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?))).collect()
}
