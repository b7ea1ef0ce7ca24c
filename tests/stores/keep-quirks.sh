#!/usr/bin/env bash
# Has a build of format 2 write what later ones refuse to: keep-quirks.sh PROGRAM FOLDER
# With VOXVERIFY_DATABASE naming an empty PostgreSQL database, that is used and dumped.
set -euo pipefail
# shellcheck source=tests/stores/serve.sh
source "$(dirname "$0")/serve.sh"

{
    # A URI that the repository has lost.
    "$program" repository create bank --uri https://bank.example/voices/ --keep-audio false
    "$program" repository set bank --uri https://bank.example/new
    # Two voiceprints under two spellings of one identifier.
    "$program" voiceprint enrol -r bank $'Jos\xc3\xa9' enrolled.flac
    "$program" voiceprint enrol -r bank $'Jose\xcc\x81' enrolled.flac
    "$program" voiceprint suspend -r bank $'Jose\xcc\x81'
    # An opt-out and a ResourceID that missed their voiceprint.
    "$program" voiceprint enrol -r bank $'Zoe\xcc\x88' enrolled.flac
    "$program" consent give -r bank $'Zoe\xcc\x88'
    "$program" consent opt-out -r bank $'Zo\xc3\xab'
} >/dev/null
"$program" voiceprint resource -r bank $'Zo\xc3\xab' --client loopback >"$kept/resource"
keep_store
