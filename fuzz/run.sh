#!/usr/bin/env bash
# Runs each fuzz target, or those named, for SECONDS: run.sh SECONDS [TARGET...]
# A finding lands in fuzz/artifacts. Once it is mended, keep it in fuzz/inputs, which `make test` replays.
set -euo pipefail
cd "$(dirname "$0")"

seconds=$1
shift
cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
# The targets are to use the versions that the server uses.
cp ../Cargo.lock .
# `cargo install --git` refuses a repository in which it finds a second Cargo.toml with binaries.
cp manifest.toml Cargo.toml
# The handlers of the web services run on a real store and engine.
export LD_LIBRARY_PATH=${LIBTORCH:-$PWD/../.assets/libtorch-2.15.0}/lib

targets=("$@")
(($#)) || mapfile -t targets < <(cargo fuzz list)

for target in "${targets[@]}"; do
    mkdir -p "corpus/$target"
    # The parsers are safe Rust, so no sanitizer is needed, and a stable compiler will do.
    cargo fuzz run --release --sanitizer none --codegen-units 16 "$target" "corpus/$target" "inputs/$target" -- \
        -max_total_time="$seconds" -timeout=10 -max_len=8192 -print_final_stats=1 -verbosity=0
done
