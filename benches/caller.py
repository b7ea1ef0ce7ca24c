"""An IVR that sends its audio inside VERIFY, so a call takes only as long as the server does."""

from __future__ import annotations

import re
import socket
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from processes import PROJECT, Server

PATIENCE_SECONDS = 15
OFFER = """v=0
o=bench 1 1 IN IP4 127.0.0.1
s=-
c=IN IP4 127.0.0.1
t=0 0
m=application 9 TCP/MRCPv2 1
a=resource:speakverify
a=connection:new
a=setup:active
a=cmid:1
m=audio 9 RTP/AVP 0
a=mid:1
a=sendonly
""".replace("\n", "\r\n")


class CallFailed(OSError):
    pass


def speech(voice: str, start: int, seconds: int) -> bytes:
    """As mu-law."""
    file = PROJECT / ".assets/voices" / voice / "demo-instruct.wav"
    convert = ["sox", str(file), "-t", "ul", "-", "trim", str(start), str(seconds)]
    return subprocess.check_output(convert)


class Channel:
    def __init__(self, connection: socket.socket, name: str) -> None:
        self.connection = connection
        self.replies = connection.makefile("rb")
        self.name = name
        self.requests = 0

    def ask(self, method: str, *headers: str, body: bytes = b"") -> bytes:
        """Gives the message that completes the request."""
        self.requests += 1
        lines = [f"Channel-Identifier:{self.name}", *headers, f"Content-Length:{len(body)}"]
        rest = "\r\n".join([f" {method} {self.requests}", *lines, "", ""]).encode() + body
        self.connection.sendall(b"MRCP/2.0 %08d" % (len(rest) + 17) + rest)
        while first := self.replies.readline():
            message = first + self.replies.read(int(first.split()[1]) - len(first))
            if re.search(rb"^MRCP/2.0 \d+ \d+ [45]|Completion-Cause: ?(?!000)\d", message):
                raise CallFailed(message.decode(errors="replace"))
            if first.endswith(b" COMPLETE\r\n"):
                return message
        raise CallFailed("the server closed the connection")

    def claim(self, voiceprint: str) -> None:
        names = ["Repository-URI:default", f"Voiceprint-Identifier:{voiceprint}"]
        self.ask("START-SESSION", *names, "Verification-Mode:verify")

    def verify(self, audio: bytes, *headers: str) -> None:
        part = ["Input-Waveform-URI:<cid:a@b>", "Content-ID:<a@b>", "Content-Type:audio/basic"]
        require_acceptance(self.ask("VERIFY", *part, *headers, body=audio))


def require_acceptance(result: bytes) -> None:
    if b"<decision>accepted<" not in result:
        raise CallFailed(f"the true caller was not accepted: {result.decode()}")


@contextmanager
def call(server: Server) -> Iterator[Channel]:
    host, port = server.sip.split(":")
    name = uuid.uuid4().hex
    with socket.socket(type=socket.SOCK_DGRAM) as sip:
        sip.connect((host, int(port)))
        sip.settimeout(PATIENCE_SECONDS)
        own = "{}:{}".format(*sip.getsockname())

        def send(method: str, number: int, to: str, body: str = "") -> None:
            lines = [
                f"{method} sip:mrcp@{server.sip} SIP/2.0",
                f"Via: SIP/2.0/UDP {own};branch=z9hG4bK{name}{method}",
                f"From: <sip:bench@{own}>;tag={name}",
                f"To: {to}",
                f"Call-ID: {name}",
                f"CSeq: {number} {method}",
                f"Contact: <sip:bench@{own}>",
                "Max-Forwards: 70",
                "Content-Type: application/sdp",
                f"Content-Length: {len(body)}",
            ]
            sip.send("\r\n".join([*lines, "", body]).encode())

        def final_answer() -> str:
            while (answer := sip.recv(1 << 16).decode()).startswith("SIP/2.0 1"):
                pass
            if not answer.startswith("SIP/2.0 200"):
                raise CallFailed(answer.splitlines()[0])
            return answer

        send("INVITE", 1, f"<sip:mrcp@{server.sip}>", OFFER)
        answer = final_answer()
        to, control, channel = (
            re.findall(pattern, answer)[0]
            for pattern in (r"\nTo: ?(.*)\r", r"m=application (\d+)", r"a=channel:(\S+)")
        )
        send("ACK", 1, to)
        with socket.create_connection((host, control), PATIENCE_SECONDS) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            try:
                yield Channel(connection, channel)
            finally:
                send("BYE", 2, to)
                final_answer()


def whole_call(server: Server, voiceprint: str, audio: bytes) -> None:
    with call(server) as channel:
        channel.claim(voiceprint)
        channel.verify(audio)
        channel.ask("END-SESSION")
