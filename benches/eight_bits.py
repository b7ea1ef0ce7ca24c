"""Our 8-bit network against onnxruntime's own static one: their speed, and what each costs in accuracy."""

from __future__ import annotations

import csv
import logging
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import campplus_onnx
import numpy as np
import onnxruntime
from inference import (
    DIMENSION,
    compare,
    criterion,
    criterion_program,
    on_one_thread,
    peer_embedding_ms,
    peer_network,
)
from numpy.typing import NDArray
from onnxruntime import quantization
from processes import MODELS, PROJECT

Floats: TypeAlias = NDArray[np.float32]
Row: TypeAlias = dict[str, str]
CALIBRATION_CLIPS = 100
TEST_SECONDS = 3
ENROLMENT_SECONDS = 30


def through_ours(files: dict[Path, int]) -> tuple[list[Floats], dict[str, Floats]]:
    """Of so many seconds of each file: its features, and by precision our embeddings."""
    with tempfile.TemporaryDirectory() as exchange:
        folder = Path(exchange)
        (folder / "list").write_text("".join(f"{cut}\t{file}\n" for file, cut in files.items()))
        environment = os.environ | {"BENCH_EXCHANGE": exchange, "BENCH_LIST": f"{exchange}/list"}
        subprocess.run([criterion_program(), "--bench", "^$"], env=environment, check=True)
        found = {it.name[7:]: np.fromfile(it, "<f4") for it in sorted(folder.glob("listed-*"))}
    ends = np.cumsum(found.pop("lengths").astype(int))[:-1]
    features = np.split(found.pop("features").reshape(-1, 80), ends)
    return features, {name: it.reshape(-1, DIMENSION) for name, it in found.items()}


def quantised_peer(cohort: Path | None) -> onnxruntime.InferenceSession:
    """As its manual advises for x86: QDQ, unsigned activations, and signed weights with a scale for each channel."""
    voices = (PROJECT / ".assets/voices").glob("*/vm-intro.wav")
    files = sorted(cohort.resolve().rglob("*.flac") if cohort else voices)
    chosen = files[:: max(1, len(files) // CALIBRATION_CLIPS)]
    inputs = ({"features": it[None]} for it in through_ours(dict.fromkeys(chosen, TEST_SECONDS))[0])

    class Reader(quantization.CalibrationDataReader):  # type: ignore[misc]
        def get_next(self) -> dict[str, Floats] | None:
            return next(inputs, None)

    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        plain, folded, quantised = (Path(folder, it) for it in ("plain", "folded", "quantised"))
        plain.write_bytes(campplus_onnx.model(MODELS / "campplus.pt"))
        quantization.quant_pre_process(plain, folded, skip_symbolic_shape=True)
        quantization.quantize_static(
            folded,
            quantised,
            Reader(),
            per_channel=True,
            activation_type=quantization.QuantType.QUInt8,
            op_types_to_quantize=["Conv", "Relu"],
        )
        return on_one_thread(quantised.read_bytes())


def unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True), np.float32)


def equal_error_rate(scores: Floats, is_target: NDArray[np.bool_]) -> float:
    ranked = is_target[np.argsort(scores)]
    rejects, accepts = np.cumsum(ranked) / ranked.sum(), 1 - np.cumsum(~ranked) / (~ranked).sum()
    nearest = np.argmin(abs(rejects - accepts))
    return float(50 * (rejects[nearest] + accepts[nearest]))


def pairs_of_files(enrolments: list[Row], trials: list[Row]) -> list[tuple[str, str, bool]]:
    """Each trial's file with every other file of the claimed voice, and whether it is a target.

    That makes many more targets than the list has, so that one of them cannot move a rate far.
    """
    own: dict[str, list[str]] = {}
    for it in enrolments + [it for it in trials if it["label"] == "target"]:
        own.setdefault(it["voiceprint"], []).append(it["file"])
    return [
        (other, it["file"], it["label"] == "target")
        for it in trials
        for other in own[it["voiceprint"]]
        if other != it["file"]
    ]


def error_rates(folder: Path, peer: onnxruntime.InferenceSession) -> Iterator[str]:
    """By plain cosine with the mean of a voiceprint's embeddings, so that nothing is fitted to either network."""
    enrolments, trials = (
        list(csv.DictReader((folder / name).read_text().splitlines(), delimiter="\t"))
        for name in ("enrol.tsv", "trials.tsv")
    )
    seconds = {it["file"]: TEST_SECONDS for it in trials}
    seconds |= {it["file"]: ENROLMENT_SECONDS for it in enrolments}
    place = {file: number for number, file in enumerate(seconds)}
    features, networks = through_ours({folder.resolve() / it: cut for it, cut in seconds.items()})
    networks["onnxruntime's int8"] = np.stack(
        [peer.run(None, {"features": it[None]})[0].ravel() for it in features]
    )
    is_target = np.array([it["label"] == "target" for it in trials])

    def rate(enrolled: Floats, tested: Floats) -> float:
        sums: dict[str, Floats] = {}
        for it in enrolments:
            sums[it["voiceprint"]] = sums.get(it["voiceprint"], 0) + enrolled[place[it["file"]]]
        scores = [unit(sums[it["voiceprint"]]) @ tested[place[it["file"]]] for it in trials]
        return equal_error_rate(np.array(scores), is_target)

    pairs = pairs_of_files(enrolments, trials)
    cells = [place[it[0]] for it in pairs], [place[it[1]] for it in pairs]
    is_same = np.array([it[2] for it in pairs])
    yield f"{is_target.sum()} targets in the list, and {is_same.sum()} among pairs of files"

    exact = unit(networks["fp32"])
    for name, found in ((name, unit(it)) for name, it in networks.items()):
        yield (
            f"{name}: EER {rate(found, found):.2f}%, and {rate(exact, found):.2f}% against voiceprints "
            f"made in fp32; {equal_error_rate((found @ found.T)[cells], is_same):.2f}% over pairs of files; "
            f"mean cosine to fp32 {(exact * found).sum(1).mean():.4f}"
        )


def against_peer(cohort: Path | None, trials: Path | None) -> Iterator[str]:
    peer = quantised_peer(cohort)
    with tempfile.TemporaryDirectory() as exchange:
        rounds = [
            (
                criterion("embedding/int8", exchange),
                peer_embedding_ms(peer),
                peer_embedding_ms(peer_network()),
            )
            for _ in range(5)
        ]
    ours, theirs, plain = zip(*rounds, strict=True)
    yield compare("onnxruntime's int8, against its fp32", list(theirs), list(plain))
    for name in ours[0]:
        yield compare(
            f"{name}, against onnxruntime's int8", [it[name] for it in ours], list(theirs)
        )
    yield from error_rates(trials, peer) if trials else ()
