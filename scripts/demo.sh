#!/usr/bin/env bash
# Starts a server on free ports, enrols two callers over SIP, and verifies them and an impostor.
set -euo pipefail
cd "$(dirname "$0")/.."

voxverify=target/release/voxverify
voices=.assets/voices
scratch=$(mktemp -d)
any=127.0.0.1:0

"$voxverify" serve --data-dir "$scratch/data" --sip $any --mrcp $any --http $any 2>"$scratch/log" &
server=$!
trap 'kill "$server" 2>/dev/null && wait "$server"; rm -rf "$scratch"' EXIT

until sip=$(grep -oP 'ready: sip=\K\S+' "$scratch/log"); do
    kill -0 "$server" 2>/dev/null || { cat "$scratch/log" >&2; exit 1; }
    sleep 0.1
done
echo "The server takes SIP calls at $sip. The audio is sent in real time."

call() {
    "$voxverify" call --server "$sip" "$@"
}

# Exit status 1 is a caller who was not accepted, which is a result and not a failure.
verify() {
    printf '\n%s\n' "$1"
    call verify "$2" "$voices/$3/vm-forward.wav" || (($? == 1))
}

printf '\nEnrolling the English and the French voice, with two phrases each\n'
call enrol english "$voices"/en/{agent-user,vm-intro}.wav &
enrolling=$!
call enrol french "$voices"/fr/{agent-user,vm-intro}.wav
wait "$enrolling"

verify "The English voice calls again, with a new phrase, and claims to be herself" english en
verify "The Russian voice claims to be the English one" english ru
verify "The French voice calls, and is compared with both voiceprints" english,french fr
