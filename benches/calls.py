"""Whole calls, which `voxverify load` places."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from inference import compare, peer_embedding_ms
from processes import BINARY, DRIVING, PROJECT, Server, voxverify

CALL_SECONDS = 5
#: A tenth of Speech-Complete-Timeout.
ALLOWED_DELAY_MS = 80


def recordings() -> list[str]:
    """Without the monkeys, and the menus, which are so alike that they count as replays."""
    files = sorted((PROJECT / ".assets/voices/en").glob("*.wav"))
    return [str(it) for it in files if "monkeys" not in it.name and "menu" not in it.name]


def load(server: Server, concurrent: float, seconds: int) -> dict[str, Any]:
    options = f"--server {server.sip} --metrics http://{server.http}/metrics --concurrent {concurrent:.0f}"
    command = [*DRIVING, str(BINARY), "load", *recordings(), *options.split()]
    placed = subprocess.run(
        [*command, "--seconds", str(seconds), "--json"], stdout=subprocess.PIPE, check=False
    )
    return dict(json.loads(placed.stdout))


def brief(report: dict[str, Any]) -> str:
    return ", ".join(f"{key} {value}" for key, value in sorted(report.items()) if value is not None)


def whole_call() -> Iterator[str]:
    flags = Path("/proc/cpuinfo").read_text()
    needs = {"int8": "avx512_vnni", "bf16": "avx512_bf16", "fp32": ""}
    return (whole_call_in(precision) for precision, flag in needs.items() if flag in flags)


def whole_call_in(precision: str) -> str:
    ours, theirs = [], []
    with voxverify(engine_precision=precision) as server:
        for _ in range(3):
            before = peer_embedding_ms()
            ours.append(load(server, 100, 8)["server_cpu_ms_per_call"])
            theirs.append((before + peer_embedding_ms()) / 2)
    return compare(f"a whole call in {precision}, against onnxruntime's embedding", ours, theirs)


def capacity() -> Iterator[str]:
    """At shares of what one processor could serve if it were never idle."""
    with voxverify() as server:
        most = CALL_SECONDS * 1000 / load(server, 100, 4)["server_cpu_ms_per_call"]
        for share, seconds in ((0.5, 30), (0.8, 20), (0.9, 20), (1, 20), (1.5, 60), (3, 60)):
            report = load(server, share * most, seconds)
            held = report["delay_p99_ms"] < ALLOWED_DELAY_MS and not report["server_lost_packets"]
            yield f"{share * most:.0f} concurrent calls, {'held' if held else 'not held'}: {brief(report)}"


def memory() -> Iterator[str]:
    """No two utterances are equally long. They last from 1.5 to 4.5 s."""
    convert = ["sox", str(PROJECT / ".assets/voices/en/demo-instruct.wav"), "-t", "ul", "-"]
    speech = subprocess.run(convert, check=True, stdout=subprocess.PIPE).stdout
    with voxverify() as server:

        def send(method: str, path: str, body: bytes) -> None:
            server.request(method, f"/v1/repositories/default{path}", body)

        send("PATCH", "", b'{"detect_replay": false}')
        send("POST", "/voiceprints/caller/enrolments", speech[:120_000])
        for done in range(1, 10_001):
            length = 12_000 + done * 7919 % 24_000
            send("POST", "/voiceprints/caller/verifications", speech[8000 : 8000 + length])
            if done in (100, 1000, 5000, 10_000):
                yield f"after {done} utterances, each of another length: {server.memory_kb() / 1024:.1f} MiB"
