"""Measure voxverify and its peers in one run, by CPU time. Run nothing else meanwhile."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import calls
import database
import decisions
import eight_bits
import inference
import live
import operators
import signalling


def main() -> None:
    parts: dict[str, Callable[[], Iterator[str]]] = {
        "embedding": inference.embedding,
        "int8": lambda: eight_bits.against_peer(arguments.cohort, arguments.trials),
        "digits": inference.digits,
        "search": inference.search,
        "dialogs": lambda: signalling.dialogs(setup),
        "rate": lambda: signalling.rate(setup),
        "streams": lambda: signalling.streams(setup),
        "sessions": lambda: signalling.sessions(setup),
        "call": calls.whole_call,
        "capacity": calls.capacity,
        "memory": calls.memory,
        "live": live.capacity,
        "live-hour": live.hour,
        "live-overload": live.overload,
        "database": database.work_per_call,
        "decisions": lambda: decisions.rates(arguments.earlier and arguments.earlier.resolve()),
    }
    slow_parts: dict[str, Callable[[], Iterator[str]]] = {
        "large-sqlite": lambda: operators.on_sqlite(arguments.voiceprints, arguments.only),
        "large-postgres": lambda: operators.on_postgres(arguments.voiceprints, arguments.only),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    choices = f"any of {', '.join(parts)}, which are the default; or {', '.join(slow_parts)}"
    parser.add_argument("parts", nargs="*", help=choices)
    parser.add_argument("--earlier", type=Path, help="another voxverify, for `decisions`")
    parser.add_argument("--cohort", type=Path, help="FLAC files that calibrate the peer of `int8`")
    parser.add_argument("--trials", type=Path, help="has enrol.tsv and trials.tsv, for `int8`")
    parser.add_argument("--voiceprints", type=int, default=1_000_000, help="in a large store")
    parser.add_argument("--only", default="", help="a pattern for the actions to run on it")
    parser.add_argument(
        "--unimrcp", type=Path, help="an installed UniMRCP, with SIP on 127.0.0.1:8060"
    )
    parser.add_argument(
        "--scenarios",
        type=Path,
        help="a folder with dialog.xml and dialog-rtp.xml, in place of ours",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts) - set(slow_parts):
        parser.error(f"there is no part named {', '.join(sorted(unknown))}")
    setup = signalling.Setup(arguments.unimrcp and arguments.unimrcp.resolve(), arguments.scenarios)
    for name in arguments.parts or parts:
        for line in (parts | slow_parts)[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
