"""Live calls: how many one core holds, their memory, and what their overload costs MRCP calls."""

from __future__ import annotations

import json
import resource
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import caller
from calls import brief, load
from forks import Conversation, Fork, RecordingFork, WebSocketFork, play, talk
from inference import peer_embedding_ms
from processes import BINARY, Server, driving, voxverify

VOICES = ["en", "fr", "it", "ru"]
CALLS = 400
CALL_SECONDS = 180
RAMP_SECONDS = 90
#: More than the engine can follow, and then more than the core can even hear.
OVERLOADS = 900, 2000
Way = type[RecordingFork] | type[WebSocketFork]


@contextmanager
def bank(voiceprints: int) -> Iterator[Server]:
    """It has a watchlist, and has done all that it does only once."""
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    limits = "sessions", "sessions_per_client", "connections", "connections_per_client"
    with voxverify(BINARY, **{f"max_{it}": 2 * max(OVERLOADS) for it in limits}) as server:

        def send(method: str, path: str, body: bytes | None = None) -> None:
            server.request(method, f"/v1/repositories/default{path}", body)

        # Four voices cannot teach a scale anything.
        send("PATCH", "", b'{"self_calibrate": false, "detect_duplicates": false}')
        enrolments = [caller.speech(voice, 0, 12) for voice in VOICES]
        for number in range(voiceprints):
            send("POST", f"/voiceprints/{number}/enrolments", enrolments[number % len(VOICES)])
        send("POST", "/voiceprints/fraudster/enrolments", talk("it-menardi")[:120_000])
        send("PUT", "/groups/fraud", b'{"watchlist": true}')
        send("PUT", "/groups/fraud/members/fraudster")
        send("POST", "/voiceprints/0/verifications", caller.speech(VOICES[0], 20, 3))
        with driving():
            yield server


def placing(server: Server, way: Way, voiceprints: int) -> Callable[[int], Fork]:
    conversations = [Conversation.between(it, VOICES[at - 1]) for at, it in enumerate(VOICES)]
    return lambda it: way(server, str(it % voiceprints), conversations[it % len(VOICES)])


def counted(server: Server, name: str) -> int:
    lines = server.request("GET", "/metrics").decode().splitlines()
    return sum(int(it.split()[1]) for it in lines if it.startswith(f"voxverify_{name}_total"))


def outcomes(server: Server) -> dict[str, int]:
    streams = json.loads(server.request("GET", "/v1/streams?limit=1000"))["items"]
    return dict(Counter(it["reason"] or it["decision"] for it in streams))


def capacity() -> Iterator[str]:
    # Memory that the enrolments have freed would hide some of what the calls take.
    with bank(1) as server:
        idle_kb = server.memory_kb()
    for way in RecordingFork, WebSocketFork:
        peer_ms = peer_embedding_ms()
        with bank(CALLS) as server:
            cpu = []
            begin = placing(server, way, CALLS)
            for second in play(begin, way.SAMPLES, CALLS, RAMP_SECONDS, CALL_SECONDS):
                cpu.append(server.cpu_seconds())
                if second == CALL_SECONDS - 1:
                    each_kb, verdicts = (server.memory_kb() - idle_kb) / CALLS, outcomes(server)
            call_ms = 1000 * (cpu[-1] - cpu[0]) / CALLS
            ratio = 2 * call_ms / (peer_ms + peer_embedding_ms())
            busiest = (
                max(later - earlier for earlier, later in zip(cpu, cpu[10:], strict=False)) / 10
            )
            yield (
                f"{CALLS} calls by {way.__name__}: {call_ms:.0f} ms each, or {ratio:.1f} of "
                f"onnxruntime's embeddings; {call_ms * CALLS / CALL_SECONDS / 10:.0f}% of the core if "
                f"they begin evenly, and {100 * busiest:.0f}% in the busiest 10 s; {each_kb:.0f} kB "
                f"each; {verdicts}; {counted(server, 'stream_pieces_dropped')} pieces dropped, "
                f"{counted(server, 'stream_withdrawals')} acceptances withdrawn, "
                f"{counted(server, 'rtp_packets_lost')} packets lost"
            )


def hour() -> Iterator[str]:
    calls, speed = 12, 20
    with bank(calls) as server:
        begin = placing(server, WebSocketFork, calls)
        seconds = play(begin, WebSocketFork.SAMPLES, calls, 0, 3601, speed)
        memory = [server.memory_kb() for it in seconds if it and it % 600 == 0]
        yield f"{calls} calls of an hour, at {speed} times real time: {memory} kB at each 10 minutes"


def overload() -> Iterator[str]:
    return map(overload_by, OVERLOADS)


def overload_by(calls: int) -> str:
    """MRCP calls alone, and then beside so many live calls. Some send RTP, and some a file in VERIFY."""
    audio = caller.speech(VOICES[0], 30, 3)

    def delay_ms(server: Server) -> float:
        time.sleep(0.2)
        with caller.call(server) as channel:
            channel.claim("0")
            began = time.monotonic()
            channel.verify(audio)
            return 1000 * (time.monotonic() - began)

    def mrcp_calls(server: Server) -> str:
        with ThreadPoolExecutor() as threads:
            placing_by_rtp = threads.submit(load, server, 15, 20)
            delays = []
            while not placing_by_rtp.done():
                delays.append(delay_ms(server))
        cuts, by_rtp = statistics.quantiles(delays, n=100), placing_by_rtp.result()
        return (
            f"with a file, p50 {cuts[49]:.0f} ms and p99 {cuts[98]:.0f} ms; by RTP, {brief(by_rtp)}"
        )

    with bank(len(VOICES)) as server, ThreadPoolExecutor() as threads:
        server.request("PATCH", "/v1/repositories/default", b'{"detect_replay": false}')
        alone = mrcp_calls(server)
        seconds = play(
            placing(server, WebSocketFork, len(VOICES)), WebSocketFork.SAMPLES, calls, 30, 600
        )
        next(it for it in seconds if it == 35)
        beside = threads.submit(mrcp_calls, server)
        next(it for it in seconds if beside.done())
        return (
            f"MRCP calls alone: {alone}\nBeside {calls} live calls: {beside.result()}\n"
            f"Of those, {counted(server, 'streams_refused')} were refused, and the newest are "
            f"{outcomes(server)}; {counted(server, 'stream_looks')} looks, "
            f"{counted(server, 'stream_pieces_dropped')} pieces dropped"
        )
