"""Platforms that copy two-sided calls to the server. They are plain sockets, so that one core drives many."""

from __future__ import annotations

import re
import socket
import struct
import subprocess
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from processes import PROJECT, Server

RATE = 8000
TURN = 5 * RATE
SILENCE = b"\xff"
METADATA = """<recording xmlns="urn:ietf:params:xml:ns:recording:1"><datamode>complete</datamode>
<participant participant_id="c"/><participant participant_id="a"/>
<stream stream_id="x"><label>1</label></stream><stream stream_id="y"><label>2</label></stream>
</recording>"""


@cache
def talk(voice: str) -> bytes:
    """Some minutes of mu-law, none of which an enrolment has had."""
    files = sorted((PROJECT / ".assets/voices" / voice).glob("[cdv]*.wav"))
    sentences = [it for it in files if it.stat().st_size > 64_000 and "instruct" not in it.name]
    return subprocess.check_output(["sox", "-D", *map(str, sentences), "-t", "ul", "-"])


@dataclass(frozen=True)
class Conversation:
    """The two take turns of 5 s, with no gap. It begins again after three minutes."""

    customer: bytes
    agent: bytes
    interleaved: bytes

    @staticmethod
    @cache
    def between(customer: str, agent: str) -> Conversation:
        def turns(voice: str) -> bytes:
            starts = range(0, 18 * TURN, TURN)
            return b"".join(talk(voice)[at : at + TURN] + SILENCE * TURN for at in starts)

        sides = turns(customer), SILENCE * TURN + turns(agent)[:-TURN]
        both = np.stack([np.frombuffer(it, np.uint8) for it in sides], axis=1)
        return Conversation(*sides, both.tobytes())


class Fork(Protocol):
    def send(self, place: int) -> None:
        """The message that begins at this sample."""

    def hang_up(self) -> None: ...


class WebSocketFork:
    SAMPLES = RATE // 10

    def __init__(self, server: Server, voiceprint: str, conversation: Conversation) -> None:
        host, port = server.http.split(":")
        self.audio = conversation.interleaved
        self.socket = socket.create_connection((host, int(port)))
        lines = [
            f"GET /stream/pcm?encoding=mulaw&channels=2&voiceprint={voiceprint} HTTP/1.1",
            f"Host: {server.http}",
            f"Authorization: Bearer {server.token}",
            "Connection: Upgrade",
            "Upgrade: websocket",
            "Sec-WebSocket-Version: 13",
            "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==",
        ]
        self.socket.sendall("\r\n".join([*lines, "", ""]).encode())
        self.is_open = self.socket.recv(4096).startswith(b"HTTP/1.1 101")
        # A binary message, whose mask of zeros leaves it as it is.
        self.header = struct.pack("!BBHI", 0x82, 0xFE, 2 * self.SAMPLES, 0)

    def send(self, place: int) -> None:
        start = 2 * place % len(self.audio)
        if self.is_open:
            self.socket.sendall(self.header + self.audio[start : start + 2 * self.SAMPLES])

    def hang_up(self) -> None:
        self.socket.close()


class RecordingFork:
    SAMPLES = RATE // 50

    def __init__(self, server: Server, voiceprint: str, conversation: Conversation) -> None:
        host, port = server.sip.split(":")
        self.sip, *self.lines = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(3))
        self.sip.connect((host, int(port)))
        self.sip.settimeout(10)
        self.sides = conversation.customer, conversation.agent
        self.name = uuid.uuid4().hex
        self.to = "<sip:srs@127.0.0.1>"
        offer = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
        for label, line in enumerate(self.lines, 1):
            line.bind((host, 0))
            offer += f"m=audio {line.getsockname()[1]} RTP/AVP 0\r\na=label:{label}\r\n"
        parts = {"application/sdp": offer, "application/rs-metadata+xml": METADATA}
        body = "".join(f"--b\r\nContent-Type: {it}\r\n\r\n{parts[it]}\r\n" for it in parts)
        headers = (
            f"X-Voxverify-Voiceprint: {voiceprint}",
            "Content-Type: multipart/mixed;boundary=b",
        )
        self.request("INVITE", 1, *headers, body=body + "--b--\r\n")
        while (answer := self.sip.recv(1 << 16).decode()).startswith("SIP/2.0 1"):
            pass
        for line, media_port in zip(self.lines, re.findall(r"m=audio (\d+)", answer), strict=True):
            line.connect((host, int(media_port)))
        self.to = re.findall(r"\nTo: ?(.*)\r", answer)[0]
        self.request("ACK", 1)

    def request(self, method: str, number: int, *headers: str, body: str = "") -> None:
        own = "{}:{}".format(*self.sip.getsockname())
        lines = [
            f"{method} sip:srs@127.0.0.1 SIP/2.0",
            f"Via: SIP/2.0/UDP {own};branch=z9hG4bK{self.name}{method}",
            f"From: <sip:src@{own}>;tag={self.name}",
            f"To: {self.to}",
            f"Call-ID: {self.name}",
            f"CSeq: {number} {method}",
            f"Contact: <sip:{own}>;+sip.src",
            "Max-Forwards: 70",
            *headers,
            f"Content-Length: {len(body)}",
        ]
        self.sip.send("\r\n".join([*lines, "", body]).encode())

    def send(self, place: int) -> None:
        header = struct.pack("!BBHII", 0x80, 0, place // self.SAMPLES % 65536, place, 1)
        start = place % len(self.sides[0])
        for line, side in zip(self.lines, self.sides, strict=True):
            line.send(header + side[start : start + self.SAMPLES])

    def hang_up(self) -> None:
        self.request("BYE", 2)


def play(
    begin: Callable[[int], Fork], samples: int, calls: int, ramp: int, seconds: int, speed: int = 1
) -> Iterator[int]:
    """The calls begin evenly over `ramp` seconds, and each lasts `seconds`. Yields each second."""
    steps = RATE // samples
    forks: list[Fork] = []
    began = time.monotonic()
    for step in range((ramp + seconds) * steps):
        time.sleep(max(0, began + step / steps / speed - time.monotonic()))
        while len(forks) < calls and len(forks) * ramp * steps // calls <= step:
            forks.append(begin(len(forks)))
        for number, fork in enumerate(forks):
            age = step - number * ramp * steps // calls
            if age < seconds * steps:
                fork.send(age * samples)
            elif age == seconds * steps:
                fork.hang_up()
        if step % steps == 0:
            yield step // steps
