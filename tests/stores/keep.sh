#!/usr/bin/env bash
# Has a build write a small store, and keeps it with what that build showed of it: keep.sh PROGRAM FOLDER
# With VOXVERIFY_DATABASE naming an empty PostgreSQL database, that is used and dumped.
# Run it once for each new format, and never again for one that has been released.
# The two recordings beside this file were synthesised with espeak-ng. The key and the token guard nothing.
set -euo pipefail
export VOXVERIFY_ALLOW_URIS=http://127.0.0.1:9/
# shellcheck source=tests/stores/serve.sh
source "$(dirname "$0")/serve.sh"

while read -ra words; do "$program" "${words[@]}" >/dev/null; done <<'END'
repository create bank --uri https://bank.example/retail --threshold 0.55
repository create lean --keep-audio false --require-consent true
voiceprint enrol -r bank ordinary enrolled.flac
repository set bank --detect-replay false
voiceprint verify -r bank ordinary enrolled.flac
repository set bank --detect-replay true
voiceprint verify -r bank ordinary fresh.flac --threshold 0.4
consent give -r lean Zoë --note signed
voiceprint enrol -r lean Zoë enrolled.flac
voiceprint suspend -r lean Zoë
consent opt-out -r bank opted-out
group create -r bank staff
group add -r bank staff ordinary
group create -r lean suspects --watchlist
group add -r lean suspects Zoë
token create auditor --role viewer
END
views=("repository list" "voiceprint show -r bank ordinary" "voiceprint show -r lean Zoë" "consent show -r lean Zoë"
    "consent show -r bank opted-out" "group list -r bank" "group list -r lean" "token list")
if "$program" voiceprint resource --help >/dev/null 2>&1; then
    views+=("voiceprint resource -r bank ordinary --client loopback")
fi
if "$program" webhook --help >/dev/null 2>&1; then
    "$program" webhook create desk "$VOXVERIFY_ALLOW_URIS" --event lock-out >/dev/null
fi
if "$program" review --help >/dev/null 2>&1; then
    "$program" voiceprint verify -r bank ordinary enrolled.flac >/dev/null 2>&1 || true
    "$program" review dismiss "$("$program" review list | awk 'NR == 2 { print $1 }')" --note rehearsal >/dev/null
    # The last decision is the one whose score is compared.
    "$program" repository set bank --detect-replay false >/dev/null
    "$program" voiceprint verify -r bank ordinary fresh.flac --threshold 0.4 >/dev/null
    "$program" repository set bank --detect-replay true >/dev/null
    views+=("review list --all" "consent list -r lean")
fi
if "$program" repository false-accepts bank >/dev/null 2>&1; then
    # The scale is learned in the background.
    sleep 8
fi
for view in "${views[@]}" "audit list --limit 100"; do
    read -ra words <<<"$view"
    printf '%s\t%s\n' "$view" "$("$program" "${words[@]}" --json | python3 -m json.tool --compact)"
done >"$kept/views.tsv"
keep_store

"$program" rotate-key | grep -oE '^[0-9]+' >"$kept/sealed"
