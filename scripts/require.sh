#!/usr/bin/env bash
# Each argument is COMMAND:DEBIAN-PACKAGE. Installs the packages whose commands are missing, or names them.
set -euo pipefail

is_present() {
    local words
    read -ra words <<<"$1"
    if ((${#words[@]} == 1)); then command -v "$1"; else "${words[@]}"; fi >/dev/null 2>&1
}

missing=()
for requirement in "$@"; do
    is_present "${requirement%:*}" || missing+=("${requirement##*:}")
done
((${#missing[@]})) || exit 0

if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
    echo "error: system packages are missing; run: sudo apt-get install ${missing[*]}" >&2
    exit 1
fi
echo "Installing ${missing[*]}" >&2
# One unreachable third-party source fails the update, yet the install can still work.
apt-get -qq update || true
DEBIAN_FRONTEND=noninteractive apt-get -qq install --yes --no-install-recommends "${missing[@]}"
