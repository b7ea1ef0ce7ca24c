//! The client's end of a SIP dialog.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UdpSocket;
use tokio::time::timeout;
use voxverify_access::Challenge;
use voxverify_common::address::local_address_toward;
use voxverify_net::Io;
use voxverify_sip::{Message, Start, T1, T2, take_message};

use super::tls::Identity;
use super::{Dialling, PATIENCE, Transport, connect, trace};

const LARGEST_MESSAGE: usize = 65_535;

#[derive(Debug, thiserror::Error)]
#[error("the server refused the call with {status}{reason}")]
pub struct Refused {
    pub status: u16,
    reason: String,
}

enum Wire {
    Datagrams(UdpSocket),
    Stream(Box<dyn Io>, BytesMut),
}

/// Everything goes to the address that was dialled, as to an outbound proxy.
pub(super) struct Signalling {
    wire: Wire,
    server: SocketAddr,
    via: String,
    contact: String,
    from: String,
    to: String,
    call_id: String,
    cseq: u32,
    target: String,
    routes: Vec<String>,
    login: Option<(String, String)>,
    verbose: bool,
}

impl Signalling {
    pub async fn connect(dialling: &Dialling, server: SocketAddr, identity: Option<&Identity>) -> Result<Self> {
        let (wire, local) = if dialling.transport == Transport::Udp {
            let socket = UdpSocket::bind((local_address_toward(server.ip()).unwrap_or(server.ip()), 0)).await?;
            socket.connect(server).await?;
            let local = socket.local_addr()?;
            (Wire::Datagrams(socket), local)
        } else {
            let stream = connect(server).await?;
            let local = stream.local_addr()?;
            let io: Box<dyn Io> = match identity {
                Some(identity) => identity.connect_named(stream, &dialling.server).await?,
                None => Box::new(stream),
            };
            (Wire::Stream(io, BytesMut::new()), local)
        };
        let (name, scheme, parameter) = match dialling.transport {
            Transport::Udp => ("UDP", "sip", ""),
            Transport::Tcp => ("TCP", "sip", ";transport=tcp"),
            Transport::Tls => ("TLS", "sips", ""),
        };
        let target = format!("{scheme}:mrcp@{}", dialling.server);
        Ok(Self {
            wire,
            server,
            via: format!("SIP/2.0/{name} {local};rport"),
            contact: format!("<{scheme}:voxverify@{local}{parameter}>"),
            from: format!("<{scheme}:voxverify@{local}>;tag={:016x}", rand::random::<u64>()),
            to: format!("<{target}>"),
            call_id: format!("{:032x}", rand::random::<u128>()),
            cseq: 0,
            target: target + parameter,
            routes: Vec::new(),
            login: dialling.login.clone(),
            verbose: dialling.verbose,
        })
    }

    pub fn add_feature_tag(&mut self, tag: &str) {
        self.contact += &format!(";{tag}");
    }

    /// Returns the answer.
    pub async fn invite(&mut self, with_offer: impl Fn(Message) -> Message) -> Result<String> {
        let mut credentials = None;
        loop {
            self.cseq += 1;
            let branch = rand::random();
            let invite = self.request("INVITE", branch, &self.to).with("Contact", &self.contact);
            let invite =
                credentials.iter().fold(invite, |invite, (name, value): &(&str, String)| invite.with(name, value));
            let (status, response) = self.transact(with_offer(invite)).await?;
            let to = response.header("To").unwrap_or_default();
            if status < 300 {
                self.to = to.into();
                self.target = response.contact().unwrap_or(&self.target).into();
                self.routes = response.list("Record-Route").map(String::from).collect();
                self.routes.reverse();
                self.send(&self.request("ACK", rand::random(), to)).await?;
                return Ok(String::from_utf8_lossy(&response.body).into());
            }
            self.send(&self.request("ACK", branch, to)).await?;
            let (asked, answered) = if status == 407 {
                ("Proxy-Authenticate", "Proxy-Authorization")
            } else {
                ("WWW-Authenticate", "Authorization")
            };
            match (response.headers(asked).find_map(Challenge::parse), &self.login) {
                (Some(challenge), Some((user, password))) if credentials.is_none() => {
                    credentials = Some((answered, challenge.answer(user, password, "INVITE", &self.target)));
                }
                (Some(_), None) => bail!("the server asks for a password; give --user and VOXVERIFY_PASSWORD"),
                _ => {
                    let warning = response.header("Warning").and_then(|warning| warning.splitn(3, ' ').nth(2));
                    let reason =
                        warning.map(|it| format!(": {}", voxverify_common::text::unquote(it))).unwrap_or_default();
                    return Err(Refused { status, reason }.into());
                }
            }
        }
    }

    pub async fn bye(&mut self) -> Result<()> {
        self.cseq += 1;
        let (status, _) = self.transact(self.request("BYE", rand::random(), &self.to)).await?;
        ensure!(status < 300, "the server answered BYE with {status}");
        Ok(())
    }

    fn request(&self, method: &str, branch: u64, to: &str) -> Message {
        Message::request(method, &self.target)
            .with("Via", format!("{};branch=z9hG4bK{branch:016x}", self.via))
            .with("Max-Forwards", 70)
            .with_all("Route", &self.routes)
            .with("From", &self.from)
            .with("To", to)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format!("{} {method}", self.cseq))
            .with("User-Agent", crate::PRODUCT)
    }

    /// Returns the final response.
    async fn transact(&mut self, request: Message) -> Result<(u16, Message)> {
        let server = self.server;
        let exchange = async {
            let mut interval = T1;
            self.send(&request).await?;
            loop {
                match timeout(interval, self.receive()).await {
                    Ok(message) => match message? {
                        response @ Message { start: Start::Response { status: status @ 200.. }, .. }
                            if response.branch() == request.branch() =>
                        {
                            return anyhow::Ok((status, response));
                        }
                        _ => continue,
                    },
                    Err(_) if matches!(self.wire, Wire::Datagrams(_)) => self.send(&request).await?,
                    Err(_) => {}
                }
                interval = (2 * interval).min(T2);
            }
        };
        timeout(PATIENCE, exchange)
            .await
            .map_err(anyhow::Error::from)
            .flatten()
            .with_context(|| format!("no SIP answer from {server}"))
    }

    async fn send(&mut self, message: &Message) -> Result<()> {
        let encoded = message.encode();
        if self.verbose {
            trace(">", &encoded);
        }
        match &mut self.wire {
            Wire::Datagrams(socket) => socket.send(&encoded).await.map(drop)?,
            Wire::Stream(io, _) => io.write_all(&encoded).await.and(io.flush().await)?,
        }
        Ok(())
    }

    async fn receive(&mut self) -> Result<Message> {
        let message = match &mut self.wire {
            Wire::Datagrams(socket) => {
                let mut datagram = Vec::with_capacity(LARGEST_MESSAGE);
                socket.recv_buf(&mut datagram).await?;
                Message::parse(&datagram).context("the peer does not speak SIP")?
            }
            Wire::Stream(io, input) => loop {
                match take_message(input, LARGEST_MESSAGE)? {
                    Some(message) => break message,
                    None => ensure!(io.read_buf(input).await? > 0, "the connection was closed"),
                }
            },
        };
        if self.verbose {
            trace("<", &message.encode());
        }
        Ok(message)
    }
}
