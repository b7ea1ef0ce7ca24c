# shellcheck shell=bash
# For the scripts that keep a store: starts PROGRAM on a new one, which keep_store then stops and copies into FOLDER.
program=$(realpath "$1")
mkdir "$2"
kept=$(realpath "$2")
cd "$(dirname "$0")" || exit

scratch=$(mktemp -d)
export VOXVERIFY_DATA_DIR=$scratch/data
any=127.0.0.1:0
VOXVERIFY_DST=true VOXVERIFY_MODELS_DIR=${VOXVERIFY_MODELS_DIR:-$(realpath "$(dirname "$0")/../../.assets/test-models")} \
    "$program" serve --sip $any --mrcp $any --http $any 2>"$scratch/log" &
server=$!
trap 'kill "$server" 2>/dev/null; rm -rf "$scratch"' EXIT
until grep -q ready: "$scratch/log"; do kill -0 "$server" && sleep 0.1 || exit; done

keep_store() {
    kill "$server" && wait "$server"
    cp "$VOXVERIFY_DATA_DIR"/{key,admin-token} "$kept"
    if [[ -v VOXVERIFY_DATABASE ]]; then
        pg_dump --no-owner "$VOXVERIFY_DATABASE" | grep -vE '^(--|\\(un)?restrict|$)' >"$kept/dump.sql"
    else
        cp "$VOXVERIFY_DATA_DIR/voiceprints.db" "$kept"
    fi
}
