#!/usr/bin/env bash
# Starts a server on free ports, enrols two callers over SIP, and tries them, an impostor and a live call. With
# --stay, it then fills the console with more, and serves until Ctrl-C.
set -euo pipefail
cd "$(dirname "$0")/.."

[[ ${1:---stay} == --stay ]] || { echo "usage: make demo [ARGS=--stay]" >&2; exit 2; }
scripts/require.sh sox:sox

voxverify=target/release/voxverify
voices=.assets/voices
scratch=$(mktemp -d)
any=127.0.0.1:0
export VOXVERIFY_MODELS_DIR=$PWD/.assets/test-models VOXVERIFY_DATA_DIR=$scratch/data

"$voxverify" serve --sip $any --mrcp $any --http $any 2>"$scratch/log" &
server=$!
trap 'kill "$server" 2>/dev/null && wait "$server"; rm -rf "$scratch"' EXIT

until sip=$(grep -oP 'ready: sip=\K\S+' "$scratch/log"); do
    kill -0 "$server" 2>/dev/null || { cat "$scratch/log" >&2; exit 1; }
    sleep 0.1
done
echo "The server takes SIP calls at $sip. The audio is sent in real time."

# Exit status 1 is a caller who was not accepted, which is a result and not a failure.
decide() {
    "$voxverify" "$@" || (($? == 1))
}

# The first argument says what is shown.
call() {
    printf '\n%s\n' "$1"
    decide call --server "$sip" "${@:2}"
}

fill_the_console() {
    local speaker phrase
    "$voxverify" repository create retail
    for speaker in en fr it ru it-menardi; do
        "$voxverify" voiceprint enrol -r retail "$speaker" "$voices/$speaker"/{agent-user,vm-intro}.wav
        "$voxverify" consent give -r retail "$speaker" --note "asked by the IVR"
    done
    "$voxverify" group create -r retail fraud --watchlist
    "$voxverify" group add -r retail fraud it-menardi
    for phrase in agent-alreadyon vm-forward dir-instr vm-newuser vm-rec-unv; do
        for speaker in en fr it ru; do
            decide voiceprint verify -r retail "$speaker" "$voices/$speaker/$phrase.wav"
        done
        decide voiceprint verify -r retail en "$voices/ru/$phrase.wav"
    done
    decide voiceprint verify -r retail fr "$voices/fr/vm-forward.wav"
    decide voiceprint verify -r retail it "$voices/it-menardi/vm-forward.wav"
}

printf '\nEnrolling the English and the French voice, with two phrases each\n'
sox "$voices"/en/digits/{11..19}.wav "$scratch/counting.wav"
sox "$voices"/en/digits/{4,0,9,2,7,5}.wav "$scratch/409275.wav"
"$voxverify" call --server "$sip" enrol english "$voices/en/agent-user.wav" "$scratch/counting.wav" &
enrolling=$!
"$voxverify" call --server "$sip" enrol french "$voices"/fr/{agent-user,vm-intro}.wav
wait "$enrolling"

call "The English voice calls again, with a new phrase, and claims to be herself" verify english "$voices/en/vm-forward.wav"
call "The Russian voice claims to be the English one" verify english "$voices/ru/vm-forward.wav"
call "The French voice calls, and is compared with both voiceprints" verify english,french "$voices/fr/vm-forward.wav"
call "An IVR with no verifier asks the English voice to say 409275" \
    recognize 'builtin:speech/verify?repository=default;voiceprint=english;digits=409275' "$scratch/409275.wav"
call "It asks for 583016, and is played a recording of her that the server has never heard" \
    recognize 'builtin:speech/verify?repository=default;voiceprint=english;digits=583016' "$voices/en/vm-newuser.wav"

# The customer is on the left channel, and the agent on the right.
sox "$voices"/en/{dir-intro,vm-opts}.wav "$voices"/ru/{dir-intro,vm-opts}.wav "$scratch/customer.wav" pad 5.5
sox -M "$scratch/customer.wav" "$voices/it/agent-user.wav" "$scratch/live.wav"
printf '\nThe English voice talks to an agent, and then the Russian one takes over. The call is played four times as fast\n'
decide stream "$scratch/live.wav" --voiceprint english --speed 4

if (($#)); then
    fill_the_console >"$scratch/filling" 2>&1 || { cat "$scratch/filling" >&2; exit 1; }
    printf '\nThe console is at http://%s/ until Ctrl-C. Sign in with %s\n' \
        "$(grep -oP 'ready: .* http=\K\S+' "$scratch/log")" "$(cat "$scratch/data/admin-token")"
    sox -M "$voices/it/demo-instruct.wav" -v 0 "$voices/it/agent-user.wav" "$scratch/long.wav" pad 0 600
    echo 'A call is live there for ten minutes. Claim it as "it", or as anyone else.'
    "$voxverify" stream "$scratch/long.wav" -r retail --caller +15555550123 >/dev/null 2>&1 &
    wait "$server"
fi
