"""Runs each operator's action on a large store, under a load of calls."""

from __future__ import annotations

import itertools
import json
import math
import os
import random
import re
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import large_store
from caller import speech, whole_call
from large_store import CALLER, DAYS, FRAUDSTER, PostgresTables, Size, SqliteTables, customer
from postgres import postgres
from processes import BINARY, Server, driving, voxverify

#: The share of the server's processor that calls take.
LOAD = 0.4
#: An action that can be repeated is, for this long; and calls go on this long in any case.
SHORTEST_WINDOW_SECONDS = 20
QUIET_SECONDS = 60


class Calls:
    """They arrive at random, each for a voiceprint that has had no call."""

    def __init__(self, size: Size) -> None:
        self.ids = (customer(number * 7919 % size.voiceprints) for number in itertools.count(1))
        self.audio = speech(CALLER, 20, 3)
        self.rate = 0.0

    def warm_up(self, server: Server) -> None:
        for count in (10, 30):
            before = server.cpu_seconds()
            for id in itertools.islice(self.ids, count):
                whole_call(server, id, self.audio)
        self.rate = self.rate or LOAD * count / (server.cpu_seconds() - before)

    @contextmanager
    def placed(self, server: Server) -> Iterator[list[float]]:
        """Fills the list with each call's time from INVITE to BYE, which is infinite if it failed."""
        times: list[float] = []
        stop = threading.Event()

        def place(id: str, began: float) -> None:
            try:
                whole_call(server, id, self.audio)
                times.append(time.monotonic() - began)
            except OSError as error:
                print(f"a call failed: {error}")
                times.append(math.inf)

        def arrive() -> None:
            chance = random.Random(6787)
            while not stop.wait(chance.expovariate(self.rate)):
                threads.submit(place, next(self.ids), time.monotonic())

        with ThreadPoolExecutor(200) as threads:
            arriving = threads.submit(arrive)
            try:
                yield times
            finally:
                stop.set()
                arriving.result()


class Operator:
    def __init__(self, server: Server, database: str | None) -> None:
        self.server = server
        self.environment = {"VOXVERIFY_DATA_DIR": str(server.folder)}
        self.environment |= {"VOXVERIFY_DATABASE": database} if database else {}
        self.names = (f"new-{number}" for number in itertools.count())
        for name, voice in (("caller.ul", CALLER), ("other.ul", FRAUDSTER)):
            (server.folder / name).write_bytes(speech(voice, 30, 9))

    def run(self, *commands: str) -> None:
        """A voice that is not accepted gives 1, which is no error."""
        for command in commands:
            done = subprocess.run(
                [str(BINARY), *command.split()],
                cwd=self.server.folder,
                env=self.environment,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                check=False,
            )
            if done.returncode > int(command.startswith("voiceprint")):
                raise RuntimeError(f"{command}: {done.stderr.decode()}")

    def wait_until(self, path: str, is_done: Callable[[bytes], bool]) -> None:
        while not is_done(self.server.request("GET", path)):
            time.sleep(1)

    def bulk(self, command: str) -> None:
        self.run(command)
        self.wait_until("/v1/tasks", lambda tasks: not json.loads(tasks))

    def browse(self) -> None:
        self.run("status", "repository list", "repository show default", "group list")
        self.run("session list", "task list", "token list", f"voiceprint show {customer(0)}")
        for query in ("", "?group=customers", "?search=nobody"):
            self.server.request("GET", f"/v1/repositories/default/voiceprints{query}")
        self.server.request("GET", "/v1/repositories/default/false-accepts")

    def search(self) -> None:
        tests = ["kind=decision", "kind=locked", "actor=nobody", "repository=earlier", "search=zz"]
        for query in [*tests, f"voiceprint={customer(0)}", "until=2001-01-01"]:
            self.server.request("GET", f"/v1/audit?{query}")

    def abandon_searches(self) -> None:
        host, port = self.server.http.split(":")
        head = f"Host: {host}\r\nAuthorization: Bearer {self.server.token}\r\n\r\n"
        with ExitStack() as stack:
            for _ in range(8):
                connection = stack.enter_context(socket.create_connection((host, int(port))))
                connection.sendall(f"GET /v1/audit?search=zz HTTP/1.1\r\n{head}".encode())
            time.sleep(1)

    def manage_a_voiceprint(self) -> None:
        id = next(self.names)
        self.run(f"consent give {id}", f"voiceprint enrol {id} other.ul")
        self.run(f"group add fraud {id}", f"group remove fraud {id}")
        self.run(*(f"voiceprint {verb} {id}" for verb in ("suspend", "resume", "unlock", "delete")))
        self.run(f"consent opt-out {id}", f"token create {id} --role viewer", f"token revoke {id}")
        time.sleep(2)

    def suspend_fifty(self) -> None:
        for method, number in itertools.product(("PUT", "DELETE"), range(50)):
            path = f"/v1/repositories/default/voiceprints/fraudster-{number}/suspension"
            self.server.request(method, path)
        time.sleep(1)

    def expire(self) -> None:
        self.run("repository set recorded --retention-days 1")
        self.wait_until("/v1/repositories/recorded", lambda it: not json.loads(it)["voiceprints"])

    def repeatable(self) -> dict[str, Callable[[], None]]:
        return {
            "look at lists and counts": self.browse,
            "search the audit trail": self.search,
            "abandon eight searches at a time": self.abandon_searches,
            "suspend and resume 50 of a watchlist": self.suspend_fifty,
        }

    def once(self) -> dict[str, Callable[[], None]]:
        transfer = "--transfer-key transfer.key recorded.export -r"
        actions: dict[str, Callable[[], None]] = {
            "identify among all": lambda: self.run("voiceprint identify caller.ul"),
            "enrol, watch, suspend and erase": lambda: repeat(self.manage_a_voiceprint),
            "check the audit trail": lambda: self.run("audit check"),
            "export the audit trail": lambda: self.run("audit export audit.jsonl"),
            "back up": lambda: self.run("backup backup.db"),
            "rebuild": lambda: self.bulk("rebuild"),
            "stop keeping audio": lambda: self.bulk("repository set recorded --keep-audio false"),
            "export a repository": lambda: self.run(f"export {transfer} recorded"),
            "import it": lambda: self.run(f"import {transfer} imported"),
            "erase by retention": self.expire,
            "delete a repository": lambda: self.bulk("repository delete recorded"),
            "delete the group of all": lambda: self.bulk("group delete customers"),
        }
        if "VOXVERIFY_DATABASE" in self.environment:
            del actions["back up"]
        return actions


def repeat(action: Callable[[], None]) -> None:
    end = time.monotonic() + SHORTEST_WINDOW_SECONDS
    while time.monotonic() < end:
        action()


def percentile(times: list[float], percent: int) -> float:
    return sorted(times)[math.ceil(len(times) * percent / 100) - 1]


def summary(times: list[float], quiet: list[float]) -> str:
    p50, p99 = (1000 * percentile(times, percent) for percent in (50, 99))
    counts = f"{len(times)} calls, {times.count(math.inf)} failed"
    ratio = percentile(times, 99) / percentile(quiet, 99)
    return f"{counts}, p50 {p50:.0f} ms, p99 {p99:.0f} ms, {ratio:.2f} times the quiet p99"


def under_load(folder: Path, database: str | None, size: Size, only: str) -> Iterator[str]:
    """`only` is a regular expression for the names of the actions to run."""
    key = os.urandom(32)
    settings = {"data_dir": folder, "key": key.hex()} | ({"database": database} if database else {})
    with voxverify(BINARY, **settings) as server:
        large_store.seed(server)
    began = time.monotonic()
    tables = PostgresTables(database) if database else SqliteTables(folder / "voiceprints.db")
    large_store.fill(tables, key, size)
    os.sync()
    yield f"{size.voiceprints} voiceprints and {size.entries} entries: {time.monotonic() - began:.0f} s"
    calls = Calls(size)
    busy: list[float] = []

    def measure(name: str, action: Callable[[], None]) -> str:
        with calls.placed(server) as times:
            began = time.monotonic()
            action()
            took = time.monotonic() - began
            time.sleep(max(0, SHORTEST_WINDOW_SECONDS - took))
        busy.extend(times)
        for file in ("audit.jsonl", "backup.db"):
            (folder / file).unlink(missing_ok=True)
        return f"{name} ({took:.0f} s): {summary(times, quiet)}"

    with driving(), voxverify(BINARY, **settings) as server:
        calls.warm_up(server)
        with calls.placed(server) as quiet:
            time.sleep(QUIET_SECONDS)
        yield f"quiet, at {calls.rate:.1f} calls a second: {summary(quiet, quiet)}"
        operator = Operator(server, database)
        operator.environment["VOXVERIFY_KEY"] = key.hex()
        repeated = {name: partial(repeat, action) for name, action in operator.repeatable().items()}
        for name, action in (repeated | operator.once()).items():
            if re.search(only, name):
                yield measure(name, action)

    def archive() -> None:
        check = "/v1/audit?kind=audit-archived&limit=1"
        operator.wait_until(check, lambda it: last_archived(it) >= 0.05 * size.entries)
        operator.bulk("task list")

    if re.search(only, name := "archive a twentieth of the trail"):
        with driving(), voxverify(BINARY, **settings, audit_retention_days=DAYS - 5) as server:
            calls.warm_up(server)
            operator = Operator(server, database)
            yield measure(name, archive)
    yield f"during all actions: {summary(busy, quiet)}"


def last_archived(page: bytes) -> int:
    return max((int(entry["detail"]["sequence"]) for entry in json.loads(page)["items"]), default=0)


def on_sqlite(voiceprints: int, only: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield from under_load(Path(folder), None, Size(voiceprints), only)


def on_postgres(voiceprints: int, only: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder, postgres() as database:
        yield from under_load(Path(folder), database.url, Size(voiceprints), only)
