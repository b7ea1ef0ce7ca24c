#!/usr/bin/env python3
"""Fetch the named parts of manifest.toml into the per-user cache, once, and link it as .assets."""

from __future__ import annotations

import argparse
import fcntl
import hashlib
import json
import os
import platform
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import urllib.request
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NotRequired, TypedDict

HERE = Path(__file__).resolve().parent
WHEEL_PLATFORMS = ("manylinux_2_28_x86_64", "manylinux_2_25_x86_64", "manylinux2014_x86_64")
PATIENCE_SECONDS = 300


class Package(TypedDict):
    wheel: NotRequired[str]
    deb: NotRequired[str]
    published: NotRequired[str]
    sha256: NotRequired[str]
    files: dict[str, str]


class Part(TypedDict):
    folder: str
    packages: list[Package]
    links: NotRequired[dict[str, str]]


class FetchError(Exception):
    """A failure that one line explains."""


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "voxverify"


def run(command: list[str], folder: Path) -> None:
    if subprocess.run(command, cwd=folder, stdout=sys.stderr, check=False).returncode:
        raise FetchError(f"this failed: {' '.join(command)}")


def download_wheel(requirement: str, folder: Path) -> None:
    # The tags are fixed so that every Python gets the one file whose hash is pinned.
    tags = [f"--platform={name}" for name in WHEEL_PLATFORMS] + ["--python-version=3.11"]
    options = ["--no-deps", "--no-cache-dir", "--only-binary=:all:"]
    run([sys.executable, "-m", "pip", "download", *options, *tags, requirement], folder)


def download_deb(requirement: str, folder: Path, lists: Path) -> None:
    # Private package lists need no root and leave the system's own alone.
    apt = ["apt-get", f"-oDir::State::lists={lists}", f"-oDir::Cache={lists}"]
    apt += ["-oAPT::Sandbox::User=root", "-oAcquire::Languages=none"]
    if not lists.exists():
        (lists / "partial").mkdir(parents=True)
        # One unreachable third-party source fails the update, yet the download can still work.
        subprocess.run([*apt, "-qq", "update"], check=False)
    run([*apt, "download", requirement], folder)


def download_published(name: str, folder: Path) -> str:
    """Returns the hash that it must have."""
    model = tomllib.loads((HERE / "published.toml").read_text())[name]
    try:
        with (
            urllib.request.urlopen(model["url"], timeout=PATIENCE_SECONDS) as response,
            (folder / model["file"]).open("wb") as file,
        ):
            shutil.copyfileobj(response, file)
    except OSError as error:
        raise FetchError(f"cannot download {model['url']}: {error}") from error
    return str(model["sha256"])


def download(package: Package, scratch: Path) -> Path:
    folder = Path(tempfile.mkdtemp(dir=scratch))
    pinned = package.get("sha256")
    if "wheel" in package:
        download_wheel(package["wheel"], folder)
    elif "published" in package:
        pinned = download_published(package["published"], folder)
    else:
        download_deb(package["deb"], folder, scratch / "apt")
    (archive,) = folder.iterdir()
    with archive.open("rb") as file:
        found = hashlib.file_digest(file, "sha256").hexdigest()
    if found != pinned:
        raise FetchError(f"{archive.name} has SHA-256 {found}, not the pinned {pinned}")
    return archive


def members(archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if archive.suffix not in (".whl", ".deb"):
        with archive.open("rb") as itself:
            yield archive.name, itself
        return
    if archive.suffix == ".whl":
        with zipfile.ZipFile(archive) as wheel:
            for entry in wheel.infolist():
                if not entry.is_dir():
                    with wheel.open(entry) as content:
                        yield entry.filename, content
        return
    command = ["dpkg-deb", "--fsys-tarfile", str(archive)]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE) as dpkg,
        tarfile.open(fileobj=dpkg.stdout, mode="r|") as tar,
    ):
        for member in tar:
            if member.isfile() and (extracted := tar.extractfile(member)):
                yield member.name, extracted


def unpack(archive: Path, files: dict[str, str], folder: Path) -> None:
    missing = set(files)
    for name, content in members(archive):
        for source, target in files.items():
            if name == source or (source.endswith("/") and name.startswith(source)):
                path = folder / (target + name.removeprefix(source))
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as out:
                    shutil.copyfileobj(content, out)
                missing.discard(source)
    if missing:
        raise FetchError(f"{archive.name} lacks {', '.join(sorted(missing))}")


def fetch(name: str, part: Part, cache: Path) -> None:
    """The folder appears whole or not at all, and its stamp says what it was made from."""
    folder, stamp = cache / part["folder"], json.dumps(part, sort_keys=True)
    if (folder / ".stamp").is_file() and (folder / ".stamp").read_text() == stamp:
        return
    if name == "libtorch" and (sys.platform, platform.machine()) != ("linux", "x86_64"):
        raise FetchError("the pinned libtorch is for x86-64 Linux; set LIBTORCH to your own 2.15.0")
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        staged = Path(scratch, "staged")
        for number, package in enumerate(part["packages"], 1):
            what = package.get("wheel") or package.get("deb") or package["published"]
            print(f"Fetching {name} {number}/{len(part['packages'])}: {what}", file=sys.stderr)
            unpack(download(package, Path(scratch)), package["files"], staged)
        for link, target in part.get("links", {}).items():
            (staged / link).symlink_to(target)
        (staged / ".stamp").write_text(stamp)
        shutil.rmtree(folder, ignore_errors=True)
        staged.rename(folder)


def main() -> None:
    manifest: dict[str, Part] = tomllib.loads((HERE / "manifest.toml").read_text())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(manifest)}")
    names: list[str] = parser.parse_args().parts
    if unknown := set(names) - set(manifest):
        parser.error(f"there is no part named {', '.join(sorted(unknown))}")
    cache = cache_folder()
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for name in names:
            fetch(name, manifest[name], cache)
        link = HERE.parent / ".assets"
        if link.resolve() != cache.resolve():
            link.unlink(missing_ok=True)
            link.symlink_to(cache)


if __name__ == "__main__":
    try:
        main()
    except (FetchError, OSError) as error:
        sys.exit(f"error: {error}")
