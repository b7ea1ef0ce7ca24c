use proptest::prelude::*;
use voxverify_testing::seeded;

use super::*;

const LIMITS: SizeLimits = SizeLimits { message: 4000, headers: 3000, body: 2000 };
const NEXT: &str = "MRCP/2.0 22 STOP 9\r\n\r\n";

/// The length is padded, so that it does not depend on itself.
fn framed(rest: &str) -> String {
    format!("MRCP/2.0 {:019} {rest}", rest.len() + 29)
}

fn parse_pieces<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<Parsed>, FramingLost> {
    let mut parser = Parser::new(LIMITS);
    let mut input = BytesMut::new();
    let mut parsed = Vec::new();
    for piece in pieces {
        input.extend(piece);
        while let Some(message) = parser.poll(&mut input)? {
            parsed.push(message);
        }
    }
    Ok(parsed)
}

/// The status with which the message is refused. The one after it must be read in any case.
fn fault_of(message: &str) -> Option<u16> {
    let parsed = parse_pieces([message.as_bytes(), NEXT.as_bytes()]).unwrap();
    assert_eq!(parsed[1].message.start, StartLine::Request { method: "STOP".into(), id: RequestId(9) });
    parsed[0].fault.as_ref().map(|fault| fault.status as u16)
}

#[test]
fn headers_may_be_folded_padded_empty_and_in_any_case() {
    let text = framed(
        "VERIFY 7\r\nchannel-IDENTIFIER:a@b\r\nLogging-Tag:  one\r\n\t two \r\nAbort-Verification :true\nRecord-URI: \r\n\r\n",
    );
    let message = parse_pieces([text.as_bytes()]).unwrap().remove(0).message;
    let expected =
        [("channel-IDENTIFIER", "a@b"), ("Logging-Tag", "one two"), ("Abort-Verification", "true"), ("Record-URI", "")];
    assert_eq!(message.headers, expected.into_iter().collect());
    assert_eq!(message.headers.first("Channel-Identifier"), Some("a@b"));
}

#[test]
fn a_faulty_message_is_refused_and_the_next_is_read() {
    assert_eq!(fault_of(&framed("STOP 1\r\nno colon\r\n\r\n")), Some(404));
    assert_eq!(fault_of(&framed("STOP 1\r\nA: b\rInjected: c\r\n\r\n")), Some(404));
    assert_eq!(fault_of(&framed("STOP 1\r\nContent-Length: 5\r\n\r\nab")), Some(404));
    assert_eq!(fault_of(&framed("STOP 1\r\nA: no blank line\r\n")), Some(404));
    assert_eq!(fault_of(&framed("STOP 1\r\n\r\n").replace("2.0", "3.1")), Some(502));
    assert_eq!(fault_of(&framed("STOP 1\r\n\r\nan undeclared body")), None);
}

#[test]
fn each_size_limit_admits_its_value_and_refuses_one_more() {
    let sized = |head: usize, body: usize| {
        let start = format!("STOP 1\r\nContent-Length: {body:05}\r\nA: ");
        framed(&format!("{start}{}\r\n\r\n{}", "h".repeat(head - 29 - start.len() - 4), "b".repeat(body)))
    };
    for (fits, too_large) in [((3000, 0), (3001, 0)), ((100, 2000), (100, 2001)), ((2500, 1500), (2500, 1501))] {
        assert_eq!(fault_of(&sized(fits.0, fits.1)), None);
        assert_eq!(fault_of(&sized(too_large.0, too_large.1)), Some(504));
    }
    let many = |count: usize| fault_of(&framed(&format!("STOP 1\r\n{}\r\n", "A:b\r\n".repeat(count))));
    assert_eq!((many(256), many(257)), (None, Some(504)));
}

#[test]
fn a_length_of_nineteen_nines_is_refused_before_its_body_and_reserves_nothing() {
    let mut parser = Parser::new(LIMITS);
    let mut input = BytesMut::from("MRCP/2.0 9999999999999999999 STOP 1\r\nA: b\r\n\r\n");
    assert_eq!(parser.poll(&mut input).unwrap().unwrap().fault.unwrap().status, Status::TooLarge);
    input.extend([0; 100_000]);
    assert_eq!((parser.poll(&mut input), input.len()), (Ok(None), 0));
}

#[test]
fn what_has_no_start_line_loses_the_framing() {
    let too_short = "MRCP/2.0 5 STOP 1\r\n\r\n";
    for text in [
        "GET / HTTP/1.1\r\n\r\n",
        "SPEAK 1 MRCP/1.0\r\n\r\n",
        too_short,
        &framed("STOP x\r\n\r\n"),
        &framed("STOP 12345678901234567890\r\n\r\n"),
    ] {
        assert_eq!(parse_pieces([text.as_bytes()]), Err(FramingLost), "{text}");
    }
}

#[test]
fn the_written_length_is_exact_where_it_gains_a_digit() {
    for size in 0..1100 {
        let start = StartLine::Request { method: "STOP".into(), id: RequestId(1) };
        let encoded = Message { start, headers: Headers::default(), body: vec![b'x'; size].into() }.encode();
        assert!(encoded.starts_with(format!("MRCP/2.0 {} STOP", encoded.len()).as_bytes()));
    }
}

fn message() -> impl Strategy<Value = Message> {
    let start = (0..3, "[A-Z][A-Z-]{0,20}", 0..9_999_999_999_u64).prop_map(|(kind, name, id)| match kind {
        0 => StartLine::Request { method: name, id: RequestId(id) },
        1 => StartLine::Response { id: RequestId(id), status: 200, state: RequestState::InProgress },
        _ => StartLine::Event { name, id: RequestId(id), state: RequestState::Complete },
    });
    let headers = prop::collection::vec(("X[A-Za-z-]{0,12}", "([!-~é]([ -~]{0,30}[!-~])?)?"), 0..6);
    let body = prop::collection::vec(prop::sample::select(&b"\r\nMRCP/2.0 \xff\0"[..]), 0..300);
    (start, headers, body).prop_map(|(start, headers, body)| Message {
        start,
        headers: headers.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect(),
        body: body.into(),
    })
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn messages_parse_alike_however_they_are_split(messages in prop::collection::vec(message(), 1..5), sizes in prop::collection::vec(1..90_usize, 1..20)) {
        let stream: Vec<u8> = messages.iter().flat_map(Message::encode).collect();
        let mut rest = &stream[..];
        let mut sizes = sizes.iter().cycle();
        let pieces = std::iter::from_fn(|| rest.split_off(..rest.len().min(*sizes.next()?)).filter(|piece| !piece.is_empty()));
        let expected: Vec<_> = messages.into_iter().map(|message| Parsed { message, fault: None }).collect();
        prop_assert_eq!(parse_pieces(pieces).unwrap(), expected);
    }
}
