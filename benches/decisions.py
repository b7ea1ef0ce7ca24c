"""How many decisions a second one PostgreSQL takes: near, far, and while a snapshot is held."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import psycopg
from caller import call, require_acceptance, speech, whole_call
from postgres import at_a_distance, postgres
from processes import BINARY, Server, driving, voxverify

CALLERS = 16
ROUND_TRIP = 0.010
#: The time in which every caller gets going, and the time that is then measured.
WARM_UP_SECONDS = 3
WINDOW_SECONDS = 15
#: What a snapshot costs grows with the rows that it keeps alive.
SNAPSHOT_AGE_SECONDS = 45

#: Gives a decision at each step.
Caller = Callable[[Server, str, bytes], Iterator[None]]


def whole_calls(server: Server, voiceprint: str, audio: bytes) -> Iterator[None]:
    while True:
        whole_call(server, voiceprint, audio)
        yield


def without_inference(server: Server, voiceprint: str, audio: bytes) -> Iterator[None]:
    """Speech in the buffer is embedded once, but judged and recorded each time."""
    with call(server) as channel:
        channel.claim(voiceprint)
        channel.verify(audio, "Ver-Buffer-Utterance:true")
        while True:
            require_acceptance(channel.ask("VERIFY-FROM-BUFFER"))
            yield


def rate(
    binary: Path, caller: Caller, round_trip: float | None = None, snapshot: bool = False
) -> float:
    enrolment, audio = speech("en", 0, 12), speech("en", 20, 3)
    with ExitStack() as stack:
        database = stack.enter_context(postgres())
        stack.enter_context(driving())
        url = database.url
        if round_trip is not None:
            url = stack.enter_context(at_a_distance(database, round_trip))
        server = stack.enter_context(voxverify(binary, database=url))
        # Whole calls repeat one recording.
        if caller is whole_calls:
            server.request("PATCH", "/v1/repositories/default", b'{"detect_replay": false}')
        ids = [f"caller-{number}" for number in range(CALLERS)]
        for id in ids:
            path = f"/v1/repositories/default/voiceprints/{id}/enrolments"
            server.request("POST", path, enrolment)
        if snapshot:
            reader = stack.enter_context(psycopg.connect(database.url))
            reader.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
            reader.execute("SELECT COUNT(*) FROM changes")
        start = time.monotonic() + (SNAPSHOT_AGE_SECONDS if snapshot else WARM_UP_SECONDS)

        def count(id: str) -> int:
            decisions = 0
            for _ in caller(server, id, audio):
                if time.monotonic() > start + WINDOW_SECONDS:
                    break
                decisions += time.monotonic() > start
            return decisions

        with ThreadPoolExecutor(CALLERS) as threads:
            return sum(threads.map(count, ids)) / WINDOW_SECONDS


def rates(earlier: Path | None) -> Iterator[str]:
    """Both sides of a comparison go through the relay, so its own cost does not count as distance."""
    for name, binary in [("this build", BINARY), *([("earlier", earlier)] if earlier else [])]:
        for work, caller in (("whole calls", whole_calls), ("no inference", without_inference)):
            near, far = rate(binary, caller, 0), rate(binary, caller, ROUND_TRIP)
            yield f"{name}, {work}: {near:.1f} a second, and {far:.1f} at 10 ms: {far / near:.2f}"
        free, held = rate(binary, without_inference), rate(binary, without_inference, snapshot=True)
        yield f"{name}, no inference or relay: {free:.0f} a second, and {held:.0f} under a snapshot"
