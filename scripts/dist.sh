#!/usr/bin/env bash
# Packs a built program, libtorch and the models as a tar archive and a Debian package.
# Usage: [GZIP_LEVEL=1..9] dist.sh [FOLDER [PROGRAM]]
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/..")
output=$(realpath -m "${1:-$checkout/dist}")
program=$(realpath -m "${2:-$checkout/target/release/voxverify}")
cd "$checkout"
umask 022

[[ -x $program ]] || { echo "error: there is no $program; run: make build" >&2; exit 1; }
level=${GZIP_LEVEL:-6}
# Debian requires an address and the project has none, so the default is one that can reach nobody.
maintainer="${DEBFULLNAME:-The voxverify project} <${DEBEMAIL:-maintainers@voxverify.invalid}>"
libtorch=${LIBTORCH:-.assets/libtorch-2.15.0}
models=$("$program" models fetch)
version=$("$program" --version | cut -d' ' -f2)
name=voxverify-$version-$(uname -m)-linux
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}

mkdir -p "$output"
stage=$(mktemp -d "$output/stage.XXXXXX")
trap 'rm -rf "$stage"' EXIT
tree=$stage/$name
manual=$tree/share/doc/voxverify

add_program() {
    install -D --strip "$program" "$tree/bin/voxverify"
    # shellcheck disable=SC2016 # The loader expands it.
    patchelf --force-rpath --set-rpath '$ORIGIN/../lib/voxverify' "$tree/bin/voxverify"
    ldd "$program" | grep -oP "=> \K\Q$(realpath "$libtorch")\E/.*(?= \(0x)" |
        xargs -d '\n' install -D -m 644 -t "$tree/lib/voxverify"
    # This saves 90 MB. NVIDIA's libraries are passed on unchanged, and have no symbols to lose.
    strip --strip-unneeded "$tree"/lib/voxverify/{libtorch_cpu,libc10}.so
    install -D -m 644 -t "$tree/share/voxverify/models" "$models"/{campplus.pt,silero_vad.jit}
}

add_manual() {
    mkdir -p "$manual"
    cp -r README.md CONTRIBUTING.md LICENSE docs deploy grammars "$manual"
    # Only the unit and the settings are of use to a reader.
    find "$manual/deploy/debian" -type f ! -name 'voxverify.*' -delete
    "$program" man-pages "$tree/share/man/man1"
    gzip -9n "$tree"/share/man/man1/*
    local place
    for place in bash:bash-completion/completions/voxverify zsh:zsh/vendor-completions/_voxverify \
        fish:fish/vendor_completions.d/voxverify.fish; do
        "$program" completions "${place%%:*}" | install -D -m 644 /dev/stdin "$tree/share/${place#*:}"
    done
}

add_licences() {
    local licences=$manual/licenses
    install -D -m 644 -t "$licences/texts" /usr/share/common-licenses/{Apache-2.0,GPL-3,MPL-2.0}
    install -D -m 644 -t "$licences/libgomp" /usr/share/doc/libgomp1/copyright
    cp -r "$libtorch"/licenses/* .assets/licences/* "$licences"
    install -D -m 644 /usr/share/common-licenses/Apache-2.0 "$licences/campplus/LICENSE"
    python3 scripts/licences.py "$licences/crates"
    cp deploy/debian/copyright "$manual"
}

# The system's libraries that the program and libtorch need, with their least versions.
dependencies() (
    install -D /dev/null "$stage/debian/control"
    cd "$stage"
    dpkg-shlibdeps -O --ignore-missing-info --warnings=0 root/usr/bin/* root/usr/lib/voxverify/* | sed 's/^shlibs:Depends=//'
)

# Prints a template with each @NAME@ replaced. The other arguments are NAME=VALUE.
fill() {
    local text pair
    text=$(<"$1")
    for pair in "VERSION=$version" "MAINTAINER=$maintainer" "${@:2}"; do
        text=${text//"@${pair%%=*}@"/"${pair#*=}"}
    done
    printf '%s\n' "$text"
}

pack_deb() {
    local root=$stage/root architecture depends
    architecture=$(dpkg --print-architecture)
    mkdir -p "$root/DEBIAN"
    mv "$tree" "$root/usr"
    depends=$(dependencies)
    install -D -m 644 -t "$root/lib/systemd/system" deploy/debian/voxverify.service
    # postinst closes it to other users, once the group exists.
    install -D -m 644 -t "$root/etc/voxverify" deploy/debian/voxverify.toml
    fill deploy/debian/changelog "DATE=$(date -uRd "@$SOURCE_DATE_EPOCH")" |
        gzip -9n >"$root/usr/share/doc/voxverify/changelog.gz"
    install -D -t "$root/DEBIAN" deploy/debian/{postinst,prerm,postrm}
    echo /etc/voxverify/voxverify.toml >"$root/DEBIAN/conffiles"
    (cd "$root" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
    fill deploy/debian/control "ARCHITECTURE=$architecture" "DEPENDS=$depends" "SIZE=$(du -sk "$root" | cut -f1)" \
        >"$root/DEBIAN/control"
    dpkg-deb --root-owner-group -Zgzip -z"$level" --build "$root" "$stage/voxverify_${version}_$architecture.deb" >/dev/null
}

add_program
add_manual
add_licences
chmod -R u+w,go=rX "$tree"
tar -C "$stage" --sort=name --owner=0 --group=0 --mtime="@$SOURCE_DATE_EPOCH" -c "$name" |
    gzip -n "-$level" >"$stage/$name.tar.gz"
pack_deb
(cd "$stage" && sha256sum -- *.tar.gz *.deb | tee SHA256SUMS)
mv "$stage"/{*.tar.gz,*.deb,SHA256SUMS} "$output"
