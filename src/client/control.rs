//! The client's end of a control channel.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;
use voxverify_common::text::unquote;
use voxverify_mrcp::{Message, Method, Parser, RequestId, RequestState, SizeLimits, StartLine};
use voxverify_net::Io;

use super::{PATIENCE, trace};
use crate::session::fields::{CHANNEL_IDENTIFIER, COMPLETION_CAUSE, COMPLETION_REASON};

/// Holds an hour's recording.
const LIMITS: SizeLimits = SizeLimits { message: 64 << 20, headers: 1 << 20, body: 64 << 20 };

pub(super) struct Control {
    io: Box<dyn Io>,
    channel: String,
    parser: Parser,
    input: BytesMut,
    last_request: RequestId,
    verbose: bool,
}

impl Control {
    pub fn new(io: Box<dyn Io>, channel: &str, verbose: bool) -> Self {
        Self {
            io,
            channel: channel.into(),
            parser: Parser::new(LIMITS),
            input: BytesMut::new(),
            last_request: RequestId(0),
            verbose,
        }
    }

    pub async fn request(&mut self, method: Method, headers: &[(&str, String)], body: Vec<u8>) -> Result<Message> {
        self.last_request.0 += 1;
        let headers = [(CHANNEL_IDENTIFIER, self.channel.as_str())]
            .into_iter()
            .chain(headers.iter().map(|(name, value)| (*name, value.as_str())));
        let start = StartLine::Request { method: method.name().into(), id: self.last_request };
        let request = Message { start, headers: headers.collect(), body: body.into() }.encode();
        if self.verbose {
            trace(">", &request);
        }
        self.io.write_all(&request).await.and(self.io.flush().await).context("the MRCP connection failed")?;
        let wanted = self.last_request;
        let response =
            self.receive(PATIENCE, |start| matches!(start, StartLine::Response { id, .. } if *id == wanted)).await?;
        match response.start {
            StartLine::Response { status, .. } if status >= 300 => {
                bail!("{} was answered {status}: {}", method.name(), describe(&response))
            }
            _ => Ok(response),
        }
    }

    pub async fn completion(&mut self, patience: Duration) -> Result<Message> {
        self.receive(patience, |start| matches!(start, StartLine::Event { state: RequestState::Complete, .. })).await
    }

    async fn receive(&mut self, patience: Duration, wanted: impl Fn(&StartLine) -> bool) -> Result<Message> {
        let reading = async {
            loop {
                let Some(parsed) = self.parser.poll(&mut self.input)? else {
                    let read = self.io.read_buf(&mut self.input).await.context("the MRCP connection failed")?;
                    ensure!(read > 0, "the server closed the MRCP connection");
                    continue;
                };
                ensure!(parsed.fault.is_none(), "the server sent a malformed MRCP message");
                if self.verbose {
                    trace("<", &parsed.message.encode());
                }
                if wanted(&parsed.message.start) {
                    return Ok(parsed.message);
                }
            }
        };
        timeout(patience, reading)
            .await
            .with_context(|| format!("the server did not answer within {} s", patience.as_secs()))?
    }
}

/// The three digits of a completion's cause.
pub fn cause(completion: &Message) -> &str {
    completion.headers.first(COMPLETION_CAUSE).and_then(|cause| cause.get(..3)).unwrap_or_default()
}

pub fn succeeded(completion: &Message) -> Result<()> {
    ensure!(cause(completion) == "000", "{}", describe(completion));
    Ok(())
}

/// A message's cause and reason, for a person.
pub fn describe(message: &Message) -> String {
    let parts: Vec<String> = [COMPLETION_CAUSE, COMPLETION_REASON]
        .iter()
        .filter_map(|name| message.headers.first(name))
        .map(unquote)
        .collect();
    if parts.is_empty() { "no cause was given".into() } else { parts.join(": ") }
}
