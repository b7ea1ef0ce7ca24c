"""A PostgreSQL of its own. It has its default durability, and shares the driver's processors."""

from __future__ import annotations

import asyncio
import multiprocessing
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from processes import DRIVING, cpu_seconds

#: PostgreSQL refuses to run as root.
USER = 65_534 if os.geteuid() == 0 else None
PROGRAMS = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=Path("initdb")).parent


class Postgres:
    def __init__(self, folder: Path, pid: int) -> None:
        self.pid = pid
        self.socket = folder / ".s.PGSQL.5432"
        self.url = f"postgres://bench@localhost/postgres?host={folder}"

    def ask(self, sql: str) -> str:
        command = [str(PROGRAMS / "psql"), "-XAtc", sql, self.url]
        return subprocess.check_output(command, text=True).strip()

    def cpu_seconds(self) -> float:
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split()
        return sum(cpu_seconds(int(pid)) for pid in [str(self.pid), *children])


@contextmanager
def postgres() -> Iterator[Postgres]:
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, USER or -1, -1)
        create = [str(PROGRAMS / "initdb"), "-Ddata", "-Ubench", "-Atrust", "-EUTF8"]
        subprocess.run(create, cwd=folder, user=USER, check=True, stdout=subprocess.DEVNULL)
        options = "-D data -c listen_addresses= -c shared_preload_libraries=pg_stat_statements"
        serve = [*DRIVING, str(PROGRAMS / "postgres"), *options.split(), "-k", folder]
        with subprocess.Popen(serve, cwd=folder, user=USER, stderr=subprocess.DEVNULL) as process:
            try:
                time.sleep(2)
                database = Postgres(Path(folder), process.pid)
                database.ask("CREATE EXTENSION pg_stat_statements")
                yield database
            finally:
                process.terminate()


async def relay(listener: socket.socket, target: Path, delay: float) -> None:
    later = asyncio.get_running_loop().call_later

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(ConnectionError):
            while data := await reader.read(1 << 16):
                later(delay, writer.write, data)
        later(delay, writer.close)

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        far_reader, far_writer = await asyncio.open_unix_connection(target)
        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    await (await asyncio.start_server(serve, sock=listener)).serve_forever()


@contextmanager
def at_a_distance(database: Postgres, round_trip: float) -> Iterator[str]:
    """Gives a URL whose every packet is late by half the round trip, in seconds."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        process = multiprocessing.get_context("fork").Process(
            target=lambda: asyncio.run(relay(listener, database.socket, round_trip / 2))
        )
        process.start()
        try:
            yield f"postgres://bench@127.0.0.1:{listener.getsockname()[1]}/postgres?sslmode=disable"
        finally:
            process.kill()
            process.join()
