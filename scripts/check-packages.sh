#!/usr/bin/env bash
# Unpacks each package that dist.sh left in a folder, enrols and verifies with it, and runs lintian. Installs nothing.
# Usage: check-packages.sh FOLDER
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/..")
packages=$(realpath "${1:?usage: check-packages.sh FOLDER}")
voices=$checkout/.assets/voices
# Far more than any step needs, so that only a hang reaches it.
patience_seconds=120

scratch=$(realpath "$(mktemp -d)")
server=
trap '[[ -z $server ]] || { kill -KILL "$server" && wait "$server"; } 2>/dev/null || true; rm -rf "$scratch"' EXIT

fail() {
    [[ ! -s $home/log ]] || { echo "The server's log:" && cat "$home/log"; } >&2
    echo "error: ${package##*/}: $1" >&2
    exit 1
}

# The arguments are the package, and where in $home its bin, lib and share will be.
begin() {
    package=$1
    home=$(mktemp -d "$scratch/home.XXXXXX")
    prefix=$home/$2
    # The package's settings name folders in /var/lib, which must be left alone.
    environment=(env -i -C "$home" "HOME=$home" "VOXVERIFY_DATA_DIR=$home/data" "VOXVERIFY_WHISPER_DIR=$home/whisper")
    echo "Checking ${package##*/}"
}

voxverify() {
    timeout "$patience_seconds" "${environment[@]}" "$prefix/bin/voxverify" "$@"
}

check_files() {
    local path
    # Without models of its own, the program would quietly take those in the builder's cache.
    for path in voxverify/models/{campplus.pt,silero_vad.jit} man/man1/voxverify.1.gz \
        doc/voxverify/{README.md,copyright,licenses/crates/INDEX.tsv}; do
        [[ -s $prefix/share/$path ]] || fail "it lacks share/$path"
    done
    while read -r path; do
        [[ -e $prefix/share/doc/voxverify/$path ]] || fail "it lacks share/doc/voxverify/$path"
    done < <(cd "$checkout" && find docs deploy/monitoring -type f)
}

start_server() {
    local any=127.0.0.1:0 deadline=$((SECONDS + patience_seconds))
    "${environment[@]}" "$prefix/bin/voxverify" serve --sip $any --mrcp $any --http $any "$@" 2>"$home/log" &
    server=$!
    until grep -qs 'ready: ' "$home/log"; do
        kill -0 "$server" 2>/dev/null || { server= && fail "the server did not start"; }
        ((SECONDS < deadline)) || fail "the server was not ready after $patience_seconds s"
        sleep 0.1
    done
}

stop_server() {
    local stopping=$server
    kill "$server"
    timeout "$patience_seconds" tail --pid="$server" -s 0.1 -f /dev/null || fail "the server did not stop"
    server=
    wait "$stopping" || fail "the server stopped with status $?"
}

# The builder's libtorch is on this host too, so a server that works proves nothing about which one it loaded.
check_libraries() {
    local library loaded
    loaded=$(grep -oP '/.*\.so(\.\d+)*$' "/proc/$server/maps" | sort -u)
    while read -r library; do
        case $library in
        "$prefix"/lib/voxverify/*) ;;
        */libtorch* | */libc10* | */libgomp* | */libcudart* | */libcupti*) fail "it loads $library, not its own" ;;
        /usr/lib* | /lib*) ;;
        *) fail "it loads $library, which is neither its own nor the system's" ;;
        esac
    done <<<"$loaded"
    grep -qxF "$prefix/lib/voxverify/libtorch_cpu.so" <<<"$loaded" || fail "it does not load its own libtorch"
}

# The arguments are who claims to be the enrolled voice, and the decision and exit status that must follow.
expect_decision() {
    local said status=0
    said=$(voxverify voiceprint verify english "$voices/$1/vm-forward.wav") || status=$?
    echo "$said"
    [[ $said == *"$2"* && $status == "$3" ]] || fail "the voice '$1' was not $2 (exit status $status)"
}

# The arguments go to the server.
try_package() {
    check_files
    start_server "$@"
    check_libraries
    voxverify voiceprint enrol english "$voices"/en/{agent-user,vm-intro}.wav || fail "it cannot enrol"
    expect_decision en accepted 0
    expect_decision ru rejected 1
    stop_server
    rm -rf "$home"
}

cd "$packages"
sha256sum --check --quiet SHA256SUMS
# The folder may hold earlier versions too.
archive=$packages/$(grep -o 'voxverify-.*\.tar\.gz$' SHA256SUMS)
deb=$packages/$(grep -o 'voxverify_.*\.deb$' SHA256SUMS)

begin "$archive" "$(basename "$archive" .tar.gz)"
tar -xf "$archive" -C "$home"
try_package

begin "$deb" root/usr
dpkg-deb -x "$deb" "$home/root"
try_package --config "$home/root/etc/voxverify/voxverify.toml"

# Spelling in libtorch's strings is slow to check, and is never an error or a warning.
echo "Running lintian"
TMPDIR=$scratch lintian --no-cfg --allow-root --fail-on error,warning --tag-display-limit 0 \
    --dont-check-part binaries/spelling "$deb" || fail "lintian objects to it"
echo "Both packages work."
