"""Fills a store with a million voiceprints and ten million audit entries.

A few real voices are enrolled, and their templates are then sealed again under other identifiers.
"""

from __future__ import annotations

import hashlib
import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
from caller import speech
from nacl.bindings import crypto_aead_xchacha20poly1305_ietf_decrypt as decrypt
from nacl.bindings import crypto_aead_xchacha20poly1305_ietf_encrypt as encrypt
from processes import Server

NONCE = 24
DAY_MS = 86_400_000
#: The trail covers these, evenly.
DAYS = 100
#: `default` has its callers' voice, `recorded` has kept audio, and `earlier` is for another model.
REPOSITORIES = ("default", "recorded", "earlier")
CALLER, FRAUDSTER = "en", "ru"
WATCHED = 1000
REBUILT = 50

Rows = Iterable[Sequence[object]]


@dataclass(frozen=True)
class Size:
    voiceprints: int

    @property
    def entries(self) -> int:
        return 10 * self.voiceprints

    @property
    def recorded(self) -> int:
        return self.voiceprints // 50


def customer(number: int) -> str:
    return f"customer-{number:07}"


class SqliteTables:
    INDEXES = "SELECT name, sql FROM sqlite_master WHERE type = 'index' AND tbl_name = '{}' AND sql NOTNULL"

    def __init__(self, file: Path) -> None:
        self.connection = sqlite3.connect(file, isolation_level=None)
        for pragma in ("journal_mode = OFF", "synchronous = OFF", "cache_size = -1000000"):
            self.run(f"PRAGMA {pragma}")

    def run(self, sql: str) -> list[Any]:
        return self.connection.execute(sql).fetchall()

    def insert(self, table: str, columns: str, rows: Rows) -> None:
        places = ", ".join("?" for _ in columns.split(","))
        self.run("BEGIN")
        self.connection.executemany(f"INSERT INTO {table} ({columns}) VALUES ({places})", rows)
        self.run("COMMIT")

    def close(self) -> None:
        self.connection.close()


class PostgresTables:
    INDEXES = "SELECT indexname, indexdef FROM pg_indexes WHERE tablename = '{}' AND indexname !~ '_pkey$'"

    def __init__(self, url: str) -> None:
        self.connection = psycopg.connect(url, autocommit=True)
        # The second setting spares the check of each row's references.
        self.run("SET maintenance_work_mem = '1GB'; SET session_replication_role = replica")

    def run(self, sql: str) -> list[Any]:
        cursor = self.connection.execute(sql)
        return list(cursor) if cursor.description else []

    def insert(self, table: str, columns: str, rows: Rows) -> None:
        with self.connection.cursor().copy(f"COPY {table} ({columns}) FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)

    def close(self) -> None:
        """As a database that has grown over months would be."""
        self.run("VACUUM ANALYZE")
        self.run("CHECKPOINT")
        self.connection.close()


Tables = SqliteTables | PostgresTables


def seed(server: Server) -> None:
    for name in REPOSITORIES[1:]:
        server.request("POST", "/v1/repositories", json.dumps({"name": name}).encode())
    for group, is_watchlist in (("customers", False), ("fraud", True)):
        kind = json.dumps({"watchlist": is_watchlist}).encode()
        server.request("PUT", f"/v1/repositories/default/groups/{group}", kind)
    for voice in (CALLER, FRAUDSTER):
        path = f"/v1/repositories/default/voiceprints/{voice}/enrolments"
        server.request("POST", path, speech(voice, 0, 9))


def bulk_insert(tables: Tables, table: str, columns: str, rows: Rows) -> None:
    indexes = tables.run(tables.INDEXES.format(table))
    for name, _ in indexes:
        tables.run(f"DROP INDEX {name}")
    tables.insert(table, columns, rows)
    for _, definition in indexes:
        tables.run(definition)


def fill(tables: Tables, key: bytes, size: Size) -> None:
    """The store must have been seeded, and its server stopped."""
    now = int(time.time() * 1000)
    long_ago = now - DAYS * DAY_MS
    [(model,)] = tables.run("SELECT model FROM active_model")

    def seal(plain: bytes, *place: str) -> bytes:
        nonce = os.urandom(NONCE)
        return nonce + bytes(encrypt(plain, "\0".join(place).encode(), nonce, key))

    def read(sql: str, *place: str) -> bytes:
        [(sealed,)] = tables.run(sql)
        return bytes(decrypt(sealed[NONCE:], "\0".join(place).encode(), sealed[:NONCE], key))

    def template(id: str) -> bytes:
        sql = f"SELECT sealed FROM voiceprints WHERE id = '{id}'"
        return read(sql, "template", "default", id, model)

    sql = f"SELECT sealed FROM enrolment_audio WHERE voiceprint = '{CALLER}'"
    audio = read(sql, "audio", "default", CALLER)
    caller, fraudster = template(CALLER), template(FRAUDSTER)
    customers = [("default", customer(number)) for number in range(size.voiceprints)]
    watched = [("default", f"fraudster-{number}") for number in range(WATCHED)]
    recorded = [("recorded", customer(number)) for number in range(size.recorded)]
    earlier = [("earlier", customer(number)) for number in range(REBUILT)]
    columns = "repository, id, revision, model, created_at, updated_at, used_at, sealed"
    voiceprints = (
        (*name, 1, made_by, long_ago, long_ago, long_ago, seal(voice, "template", *name, made_by))
        for names, voice, made_by in [
            (customers + recorded, caller, model),
            (watched, fraudster, model),
            (earlier, caller, "an-earlier-model"),
        ]
        for name in names
    )
    bulk_insert(tables, "voiceprints", columns, voiceprints)
    kept = ((*name, 1, seal(audio, "audio", *name)) for name in recorded + earlier)
    bulk_insert(tables, "enrolment_audio", "repository, voiceprint, position, sealed", kept)
    consents = ((*name, "given", "", long_ago) for name in customers + recorded)
    bulk_insert(tables, "consents", "repository, id, state, note, at", consents)
    groups = {"customers": customers, "fraud": watched}
    members = ((*name, group) for group, names in groups.items() for name in names)
    bulk_insert(tables, "group_members", "repository, voiceprint, group_name", members)

    own = tables.run(
        "SELECT kind, actor, repository, voiceprint, detail FROM changes ORDER BY sequence"
    )
    tables.run("DELETE FROM changes")
    columns = "sequence, at, kind, actor, repository, voiceprint, detail, hash"
    bulk_insert(tables, "changes", columns, chained(events(own, model, size), long_ago, size))
    last = "(SELECT {} FROM changes ORDER BY sequence DESC LIMIT 1)".format
    tables.run(f"UPDATE last_change SET sequence = {last('sequence')}, hash = {last('hash')}")
    tables.run(f"UPDATE subscription_cursor SET sequence = {last('sequence')}")
    tables.close()


def events(own: list[Any], model: str, size: Size) -> Iterator[Sequence[str]]:
    """After the store's own come an enrolment for each customer, and then decisions."""
    yield from own
    facts = f'"decision":"accepted","flags":[],"model":"{model}","phrases":1,"score":0.87,"speech_ms":2900'
    for number in range(size.entries - len(own)):
        kind = "enrolled" if number < size.voiceprints else "decision"
        id = customer(number * 7919 % size.voiceprints)
        yield kind, "ivr", "default", id, f'{{"call":"{number:016x}",{facts},"threshold":0.5}}'


def chained(events: Iterable[Sequence[str]], start: int, size: Size) -> Rows:
    encode = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode
    link = ""
    for sequence, event in enumerate(events, 1):
        entry = [sequence, start + sequence * DAYS * DAY_MS // size.entries, *event]
        link = hashlib.sha256(encode([link, *entry]).encode()).hexdigest()
        yield [*entry, link]
