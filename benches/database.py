"""What a call costs PostgreSQL."""

from __future__ import annotations

import re
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from calls import load
from postgres import Postgres, postgres
from processes import Server, voxverify

WINDOW_SECONDS = 30
COUNTERS = {
    "statements": "SELECT SUM(calls) FROM pg_stat_statements",
    "bytes of WAL": "SELECT pg_current_wal_lsn() - '0/0'",
    "bytes of audit trail": "SELECT pg_total_relation_size('changes')",
    "bytes of replay fingerprints": "SELECT COALESCE(SUM(LENGTH(sealed)), 0) FROM replay_traces",
}
SIZES = {
    "template": "SELECT AVG(LENGTH(sealed)) FROM voiceprints",
    "audio": "SELECT SUM(LENGTH(sealed)) / COUNT(DISTINCT voiceprint) FROM enrolment_audio",
}


def metric(server: Server, name: str) -> float:
    text = server.request("GET", "/metrics").decode()
    return sum(map(float, re.findall(rf"^voxverify_{name}(?:{{.*}})? (\S+)$", text, re.MULTILINE)))


def growth(database: Postgres, server: Server) -> dict[str, float]:
    """Of each counter, over the window."""

    def read() -> dict[str, float]:
        counters = {
            "ms of CPU": 1000 * database.cpu_seconds(),
            "calls": metric(server, "decisions_total"),
        }
        return counters | {name: float(database.ask(sql)) for name, sql in COUNTERS.items()}

    before = read()
    time.sleep(WINDOW_SECONDS)
    return {name: value - before[name] for name, value in read().items()}


def runs_by_statement(database: Postgres) -> Counter[str]:
    rows = database.ask("SELECT queryid, SUM(calls) FROM pg_stat_statements GROUP BY queryid")
    return Counter({id: int(runs) for id, runs in (row.split("|") for row in rows.splitlines())})


def work_per_call() -> Iterator[str]:
    with postgres() as database, voxverify(database=database.url) as server:
        idle = growth(database, server)
        with ThreadPoolExecutor() as threads:
            placing = threads.submit(load, server, 50, WINDOW_SECONDS + 10)
            while metric(server, "decisions_total") < 20 and not placing.done():
                time.sleep(0.2)
            sizes = [f"{name} {float(database.ask(sql)):.0f}" for name, sql in SIZES.items()]
            before = runs_by_statement(database)
            busy = growth(database, server)
            runs = runs_by_statement(database) - before
            report = placing.result()
        calls = busy.pop("calls")
        # Polling and chaining go by the clock, and at this load they run less often than calls come.
        own = sum(count for count in runs.values() if count > 0.9 * calls)
        each = ", ".join(f"{(busy[name] - idle[name]) / calls:.3g} {name}" for name in busy)
        yield f"PostgreSQL {database.ask('SHOW server_version')}, each of {calls:.0f} calls: {each}"
        yield f"without its share of chaining the trail: {own / calls:.2g} statements"
        yield f"with the node's own polling: {busy['statements'] / calls:.3g} statements"
        yield f"the node's CPU for a call: {report['server_cpu_ms_per_call']} ms"
        yield f"an idle node: {idle['statements'] / WINDOW_SECONDS:.0f} statements a second"
        yield f"bytes of a voiceprint from 9 s of speech: {', '.join(sizes)}"
