//! `voxverify discover`

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use serde_json::{Value, json};
use url::Url;

use super::output::{Printer, plain, print};
use crate::webservices::dpws::Interface;
use crate::webservices::dpws::discover::{Inquirer, probe};

#[derive(clap::Args)]
#[command(after_help = "With no URL it probes by multicast. Exits with 1 if it finds no server, or cannot read one.")]
pub struct Arguments {
    /// Servers to ask directly, such as http://127.0.0.1:8080/dpws
    urls: Vec<Url>,
    /// Where to probe [default: every interface that has multicast]
    #[arg(long, value_name = "NAME")]
    interface: Vec<String>,
    #[arg(long, default_value_t = 3702)]
    port: u16,
    /// How long to wait for answers
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: u64,
    /// The client's name. The password comes from VOXVERIFY_PASSWORD, and is sent only over HTTPS or to loopback
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// PEM certificates to trust for an https URL, in place of the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub async fn run(self) -> Result<bool> {
        let urls = self.urls().await?;
        let describe = async |url: &Url| {
            let http = super::api::http_client(url, self.ca_file.as_deref())?;
            Inquirer { http, login: super::dial::login(self.user.as_deref())? }.describe(url).await
        };
        let mut servers = Vec::new();
        for (url, outcome) in urls.iter().zip(join_all(urls.iter().map(describe)).await) {
            match outcome {
                Ok(server) => servers.push(json!(server)),
                Err(error) => eprintln!("{}", plain(&format!("{url}: {error:#}"))),
            }
        }
        if urls.is_empty() {
            eprintln!("No server answered. One does only with dpws and dpws_multicast set.");
        }
        let printer = Printer { json: self.json };
        let complete = !urls.is_empty() && servers.len() == urls.len();
        let lines: Vec<Value> = servers.iter().filter_map(|it| it["lines"].as_array()).flatten().cloned().collect();
        printer.table(&servers.into(), "name url sip accepting spare_sessions")?;
        if !self.json && !lines.is_empty() {
            print("").and_then(|()| printer.table(&lines.into(), "line url sip has_call locked"))?;
        }
        Ok(complete)
    }

    async fn urls(&self) -> Result<BTreeSet<Url>> {
        let names =
            if self.interface.is_empty() && self.urls.is_empty() { Interface::all()? } else { self.interface.clone() };
        let search = async |name: &String| {
            let searching =
                async { probe(&Interface::open(name, 0)?, self.port, Duration::from_secs(self.seconds)).await };
            searching.await.with_context(|| format!("cannot probe on {name}"))
        };
        let device = |url: &Url| if url.path() == "/" { url.join("dpws") } else { Ok(url.clone()) };
        let mut urls: BTreeSet<Url> = self.urls.iter().map(device).collect::<Result<_, _>>()?;
        for outcome in join_all(names.iter().map(search)).await {
            match outcome {
                Ok(found) => {
                    for (url, is_near) in found {
                        if is_near {
                            urls.insert(url);
                        } else {
                            eprintln!("{url} is not on the link that announced it; give it as an argument to ask it.");
                        }
                    }
                }
                Err(error) if self.interface.is_empty() => eprintln!("warning: {error:#}"),
                Err(error) => return Err(error),
            }
        }
        Ok(urls)
    }
}
