"""The engine against onnxruntime and faiss. Ours and theirs take turns, so that both meet the same machine."""

from __future__ import annotations

import functools
import json
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator

import campplus_onnx
import faiss
import numpy as np
import onnxruntime
from processes import FIRST, MEASURED, MODELS, PROJECT

ROUNDS = 7
DIMENSION = 192


@functools.cache
def criterion_program() -> str:
    build = "cargo build --release --locked --features bench --bench engine --message-format json"
    lines = subprocess.run(
        build.split(), cwd=PROJECT, check=True, stdout=subprocess.PIPE
    ).stdout.splitlines()
    built = [message for message in map(json.loads, lines) if message.get("executable")]
    return str(next(it["executable"] for it in built if it["target"]["name"] == "engine"))


def criterion(pattern: str, exchange: str) -> dict[str, float]:
    """Milliseconds, by benchmark."""
    options = (
        "--bench --output-format bencher --warm-up-time 0.3 --measurement-time 0.7 --sample-size 10"
    )
    command = [*MEASURED, criterion_program(), *options.split(), pattern]
    environment = os.environ | {"BENCH_EXCHANGE": exchange, "CRITERION_HOME": exchange}
    printed = subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stdout
    found = re.findall(r"test (\S+) \.\.\. bench: +([\d,]+) ns", printed)
    return {name: int(nanoseconds.replace(",", "")) / 1e6 for name, nanoseconds in found}


def cpu_ms(work: Callable[[int], object], runs: int) -> float:
    """The median, on the processor that ours had."""
    usual, times = os.sched_getaffinity(0), []
    os.sched_setaffinity(0, [FIRST])
    for run in range(runs):
        began = time.process_time()
        work(run)
        times.append(1000 * (time.process_time() - began))
    os.sched_setaffinity(0, usual)
    return statistics.median(times)


def compare(label: str, ours: list[float], theirs: list[float], unit: str = "ms") -> str:
    ratios = sorted(a / b for a, b in zip(ours, theirs, strict=True))
    figures = f"{statistics.median(ours):.3g} {unit} against {statistics.median(theirs):.3g}"
    return f"{label}: {figures}; ratio {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"


def on_one_thread(model: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(model, options)


@functools.cache
def peer_network() -> onnxruntime.InferenceSession:
    return on_one_thread(campplus_onnx.model(MODELS / "campplus.pt"))


def peer_embedding_ms(other: onnxruntime.InferenceSession | None = None) -> float:
    """At the lengths that engine.rs takes. The values make no difference to the time."""
    network = other or peer_network()
    frames = np.random.default_rng(1).standard_normal((1, 320, 80), np.float32)
    return cpu_ms(lambda run: network.run(None, {"features": frames[:, : 280 + run * 17 % 41]}), 41)


def embedding() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as exchange:
        rounds = [(criterion("embedding/", exchange), peer_embedding_ms()) for _ in range(ROUNDS)]
        features = np.fromfile(f"{exchange}/features", "<f4").reshape(1, -1, 80)
        theirs = peer_network().run(None, {"features": features})[0].ravel()
        for name in rounds[0][0]:
            ours = np.fromfile(f"{exchange}/{name.replace('/', '-')}", "<f4")
            cosine = ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs)
            line = compare(name, [it[name] for it, _ in rounds], [peer for _, peer in rounds])
            yield f"{line}; cosine to onnxruntime {onnxruntime.__version__} {cosine:.5f}"
        rounds_alone = [criterion("analysis/|replay/", exchange) for _ in range(3)]
        for name in rounds_alone[0]:
            yield f"{name}: {statistics.median(it[name] for it in rounds_alone):.3g} ms"


def digits() -> Iterator[str]:
    """PyTorch has an environment of its own, which is large."""
    python = PROJECT / ".assets/whisper-bench/bin/python"
    with tempfile.TemporaryDirectory() as exchange:
        command = [str(python), "-B", str(PROJECT / "benches/whisper_torch.py")]
        command += [str(MODELS / "whisper-base/model.safetensors"), f"{exchange}/digits"]
        ours, theirs = [], []
        for _ in range(3):
            ours.append(criterion("challenge/|recognition/", exchange))
            theirs.append(json.loads(subprocess.check_output([*MEASURED, *command])))
    for name in ours[0]:
        peer = [it["ms"][name.split("/")[1]] for it in theirs]
        line = compare(name, [it[name] for it in ours], peer)
        yield f"{line}; one pass of PyTorch {theirs[0]['version']}, which reads {theirs[0]['read']}"


def search() -> Iterator[str]:
    faiss.omp_set_num_threads(1)
    for size in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as exchange:
            name = f"search/{size}"
            ours, theirs = [criterion(f"{name}$", exchange)[name]], []
            voices, callers = (
                np.fromfile(f"{exchange}/{file}", "<f4").reshape(-1, DIMENSION)
                for file in (f"voices-{size}", "callers")
            )
            faiss.normalize_L2(voices)
            index = faiss.IndexFlatIP(DIMENSION)
            index.add(voices)
            for turn in range(3):
                if turn:
                    ours.append(criterion(f"{name}$", exchange)[name])
                theirs.append(
                    cpu_ms(
                        functools.partial(
                            lambda i, c, run: i.search(c[run : run + 1], 10), index, callers
                        ),
                        20,
                    )
                )
            same = (
                index.search(callers, 10)[1][:, 0] == np.fromfile(f"{exchange}/best-{size}", "<f4")
            ).sum()
            yield f"{compare(name, ours, theirs)}; the top match of faiss {faiss.__version__} in {same} of {len(callers)}"
