"""The servers under test. Each has the first processor to itself, and whatever drives it has the rest."""

from __future__ import annotations

import os
import re
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
BINARY = PROJECT / "target/release/voxverify"
MODELS = PROJECT / ".assets/test-models"
FIRST, *OTHERS = sorted(os.sched_getaffinity(0))
MEASURED = ["taskset", "--cpu-list", str(FIRST)]
DRIVING = ["taskset", "--cpu-list", ",".join(map(str, OTHERS or [FIRST]))]
UNIMRCP_SIP = ("127.0.0.1", 8060)


def cpu_seconds(pid: int) -> float:
    # What clock_getcpuclockid gives on Linux. It counts threads that have ended, to the nanosecond.
    return time.clock_gettime(~pid << 3 | 2)


@dataclass
class Server:
    pid: int
    sip: str
    http: str = ""
    token: str = ""
    folder: Path = Path()

    def cpu_seconds(self) -> float:
        return cpu_seconds(self.pid)

    def request(self, method: str, path: str, body: bytes | None = None) -> bytes:
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "audio/basic"}
        request = urllib.request.Request(f"http://{self.http}{path}", body, headers, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return bytes(response.read())

    def memory_kb(self) -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("RssAnon:")[1].split()[0])


@contextmanager
def driving() -> Iterator[None]:
    """Keeps this thread, and those that it starts, off the server's processor."""
    os.sched_setaffinity(0, OTHERS or [FIRST])
    try:
        yield
    finally:
        os.sched_setaffinity(0, [FIRST, *OTHERS])


@contextmanager
def running(
    command: list[str], log: Path, environment: dict[str, str]
) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("w") as out:
        process = subprocess.Popen(
            [*MEASURED, *command], stdout=out, stderr=out, cwd=log.parent, env=environment
        )
        try:
            yield process
        finally:
            process.kill()
            process.wait()


def patiently(process: subprocess.Popen[bytes], log: Path) -> Iterator[None]:
    for _ in range(600):
        if process.poll() is not None:
            break
        time.sleep(0.1)
        yield
    raise RuntimeError(f"the server did not start:\n{log.read_text()}")


@contextmanager
def voxverify(binary: Path = BINARY, **settings: object) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(str(settings.get("data_dir", temporary)))
        log = folder / "log"
        settings |= {"data_dir": folder, "models_dir": MODELS, "spoken_digits": "false"}
        settings |= dict.fromkeys(("sip", "mrcp", "http"), "127.0.0.1:0")
        environment = {f"VOXVERIFY_{key.upper()}": str(value) for key, value in settings.items()}
        with running([str(binary), "serve"], log, environment) as process:
            for _ in patiently(process, log):
                if ready := re.search(r"ready: sip=(\S+) .*http=(\S+)\n", log.read_text()):
                    token = (folder / "admin-token").read_text().strip()
                    yield Server(process.pid, ready[1], ready[2], token, folder)
                    return


@contextmanager
def unimrcp(installation: Path) -> Iterator[Server]:
    """It logs warnings only."""
    command = [
        str(installation / "bin/unimrcpserver"),
        "-r",
        str(installation),
        "-w",
        "-o",
        "1",
        "-l",
        "4",
    ]
    with (
        tempfile.TemporaryDirectory() as folder,
        running(command, log := Path(folder, "log"), {}) as process,
    ):
        for _ in patiently(process, log):
            with socket.socket() as probe:
                if probe.connect_ex(UNIMRCP_SIP) == 0:
                    break
        yield Server(process.pid, "{}:{}".format(*UNIMRCP_SIP))
