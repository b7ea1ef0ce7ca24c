//! Cuts a byte stream into SIP messages (RFC 3261 section 18.3).

use bytes::{Buf, BytesMut};

use crate::message::Message;

#[derive(Debug, thiserror::Error)]
pub enum FramingError {
    #[error("the peer does not speak SIP")]
    NotSip,
    /// It holds the headers, if they fitted, so that the request can be answered.
    #[error("a SIP message is too large")]
    TooLarge(Option<Box<Message>>),
}

/// Takes the next message out of `input`, if all of it has arrived.
pub fn take_message(input: &mut BytesMut, limit: usize) -> Result<Option<Message>, FramingError> {
    input.advance(input.iter().take_while(|octet| b"\r\n".contains(octet)).count());
    let Some(head) =
        input[..input.len().min(limit)].windows(4).position(|window| window == b"\r\n\r\n").map(|at| at + 4)
    else {
        return if input.len() >= limit { Err(FramingError::TooLarge(None)) } else { Ok(None) };
    };
    let mut message = Message::parse(&input[..head]).ok_or(FramingError::NotSip)?;
    let length = message.content_length().unwrap_or(0);
    if length > limit - head {
        return Err(FramingError::TooLarge(Some(Box::new(message))));
    }
    let Some(body) = input.get(head..head + length) else { return Ok(None) };
    message.body = body.to_vec();
    input.advance(head + length);
    Ok(Some(message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_line_feed_cannot_hide_a_length_and_so_smuggle_a_request() {
        let mut input = BytesMut::from("OPTIONS sip:a SIP/2.0\r\nX: y\n\r\nContent-Length: 9\r\n\r\n");
        assert!(matches!(take_message(&mut input, 1000), Err(FramingError::NotSip)));
    }
}
