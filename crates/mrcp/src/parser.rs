//! Cuts a byte stream into messages. It frames by message-length, so a bad message does not spoil the next.

use bytes::{Buf, BytesMut};
use nom::branch::alt;
use nom::bytes::{complete, streaming};
use nom::character::complete::{line_ending, space0, space1};
use nom::combinator::{consumed, eof, map_opt, recognize};
use nom::multi::many0_count;
use nom::sequence::{preceded, terminated};
use nom::{IResult, Parser as _};

use crate::fields::CONTENT_LENGTH;
use crate::message::{Headers, Message, RequestId, RequestState, StartLine, VERSION};
use crate::reply::{Reply, Status};
use crate::values::is_token_octet;

/// Several times the RFC's whole vocabulary, with a full jar of cookies. Lookups are linear in it.
const MOST_HEADERS: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct SizeLimits {
    pub message: usize,
    /// The start line and all headers together.
    pub headers: usize,
    pub body: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Parsed {
    /// With a fault, it has the headers that could be read.
    pub message: Message,
    pub fault: Option<Reply>,
}

/// There is no telling where the next message begins.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the peer does not speak MRCPv2, or gave a wrong message-length")]
pub struct FramingLost;

/// Cuts a connection's octets into messages. Add what was read to the buffer, and `poll` until it gives nothing.
pub struct Parser {
    limits: SizeLimits,
    /// What is left of a message too large to keep.
    to_skip: u64,
    /// How far the search for the blank line has come, so that a trickle costs linear time.
    searched: usize,
}

impl Parser {
    pub fn new(limits: SizeLimits) -> Self {
        Self { limits, to_skip: 0, searched: 0 }
    }

    pub fn is_skipping(&self) -> bool {
        self.to_skip > 0
    }

    /// Takes the next message out of `input`, if all of it has arrived.
    pub fn poll(&mut self, input: &mut BytesMut) -> Result<Option<Parsed>, FramingLost> {
        self.skip(input);
        input.advance(input.iter().take_while(|octet| b"\r\n".contains(octet)).count());
        let (start, version_is_ours, length) = match prefix(input) {
            Ok((rest, (version, length))) => {
                (input.len() - rest.len(), version.eq_ignore_ascii_case(VERSION.as_bytes()), length)
            }
            Err(nom::Err::Incomplete(_)) => return Ok(None),
            Err(_) => return Err(FramingLost),
        };
        let reach = length.min(self.limits.headers as u64) as usize;
        let head_length = self.find_blank_line(&input[..reach.min(input.len())]);
        if head_length.is_none() && input.len() < reach {
            return Ok(None);
        }
        let head = head_length.unwrap_or(reach);
        let too_large = if length > self.limits.message as u64 {
            Some(("message", self.limits.message))
        } else if head_length.is_none() && length > reach as u64 {
            Some(("header section", self.limits.headers))
        } else {
            (length - head as u64 > self.limits.body as u64).then_some(("body", self.limits.body))
        };
        if too_large.is_none() && (input.len() as u64) < length {
            return Ok(None);
        }

        let (lines, start) = input.get(start..head).and_then(|head| start_line(head).ok()).ok_or(FramingLost)?;
        let (mut headers, malformed) = header_section(lines);
        let declared_body = headers.first(CONTENT_LENGTH).map_or(Some(0), |digits| digits.parse::<u64>().ok());
        headers.remove(CONTENT_LENGTH);
        let fault = if !version_is_ours {
            Some(Status::VersionNotSupported.because("only MRCP/2.0 is spoken here"))
        } else if let Some((part, limit)) = too_large {
            Some(Status::TooLarge.because(format!("the {part} is larger than {limit} octets")))
        } else if head_length.is_none() || declared_body.is_none_or(|declared| declared > length - head as u64) {
            Some(Status::IllegalValue.because("message-length does not agree with the headers and Content-Length"))
        } else {
            malformed
        };

        (self.searched, self.to_skip) = (0, length);
        let body = match (&fault, declared_body) {
            (None, Some(declared)) => input[head..head + declared as usize].to_vec().into(),
            _ => Default::default(),
        };
        self.skip(input);
        Ok(Some(Parsed { message: Message { start, headers, body }, fault }))
    }

    fn skip(&mut self, input: &mut BytesMut) {
        let count = self.to_skip.min(input.len() as u64);
        input.advance(count as usize);
        self.to_skip -= count;
    }

    /// The length of the head, with its blank line.
    fn find_blank_line(&mut self, input: &[u8]) -> Option<usize> {
        let found = (self.searched..=input.len())
            .find(|&end| input[..end].ends_with(b"\n\r\n") || input[..end].ends_with(b"\n\n"));
        self.searched = found.unwrap_or(input.len());
        found
    }
}

fn value_of(digits: &[u8]) -> u64 {
    digits.iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0'))
}

/// `mrcp-version SP message-length SP`
fn prefix(input: &[u8]) -> IResult<&[u8], (&[u8], u64)> {
    let digits = |most| streaming::take_while_m_n(1, most, |octet: u8| octet.is_ascii_digit());
    let spaces = || streaming::take_while_m_n(1, 20, |octet| octet == b' ');
    let version = recognize((streaming::tag_no_case("MRCP/"), digits(2), streaming::tag("."), digits(2)));
    (terminated(version, spaces()), terminated(digits(19).map(value_of), spaces())).parse(input)
}

fn token(input: &[u8]) -> IResult<&[u8], String> {
    complete::take_while1(is_token_octet).map(|name| String::from_utf8_lossy(name).into_owned()).parse(input)
}

/// The rest of a request, response or event line.
fn start_line(input: &[u8]) -> IResult<&[u8], StartLine> {
    let number = |least, most| complete::take_while_m_n(least, most, |octet: u8| octet.is_ascii_digit()).map(value_of);
    let id = || number(1, 19).map(RequestId);
    let state = || preceded(space1, map_opt(token, |name| RequestState::from_name(&name)));
    let response = (id(), preceded(space1, number(3, 3)), state());
    let response = response.map(|(id, status, state)| StartLine::Response { id, status: status as u16, state });
    let event = (token, preceded(space1, id()), state()).map(|(name, id, state)| StartLine::Event { name, id, state });
    let request = (token, preceded(space1, id())).map(|(method, id)| StartLine::Request { method, id });
    terminated(alt((response, event, request)), (space0, line_ending)).parse(input)
}

/// One header with its continuation lines, whatever it holds.
fn folded_line(input: &[u8]) -> IResult<&[u8], &[u8]> {
    let line = || (complete::take_till(|octet| octet == b'\n'), complete::tag("\n"));
    consumed((line(), many0_count((space1, line())))).map(|(whole, _)| whole).parse(input)
}

/// The grammar has a space after two of the names, so one is allowed after any.
fn header(line: &[u8]) -> Option<(String, String)> {
    let (value, name) = terminated(token, (space0, complete::tag(":"))).parse(line).ok()?;
    let pieces = str::from_utf8(value).ok()?.lines().map(|piece| piece.trim_matches([' ', '\t']));
    let value = pieces.filter(|piece| !piece.is_empty()).collect::<Vec<_>>().join(" ");
    (!value.contains(|it: char| it.is_ascii_control() && it != '\t')).then_some((name, value))
}

fn header_section(mut input: &[u8]) -> (Headers, Option<Reply>) {
    let mut headers = Headers::default();
    let mut fault = None;
    for number in 1.. {
        let at_end = alt((line_ending::<_, ()>, eof)).parse(input).is_ok();
        let Some((rest, line)) = folded_line(input).ok().filter(|_| !at_end) else { break };
        if number > MOST_HEADERS {
            return (headers, Some(Status::TooLarge.because(format!("there are more than {MOST_HEADERS} headers"))));
        }
        match header(line) {
            Some((name, value)) => headers.push(&name, value),
            None => {
                fault = fault.or(Some(
                    Status::IllegalValue.because(format!("header {number} is not a name, a colon and UTF-8 text")),
                ))
            }
        }
        input = rest;
    }
    (headers, fault)
}

#[cfg(test)]
mod tests;
