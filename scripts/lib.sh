# shellcheck shell=bash
# What the scripts share. Source it.

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# Debian's own Python and tools come first, since those are the ones that get installed.
export PATH=/usr/sbin:/usr/bin:/sbin:/bin:$PATH

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# install_packages GROUP...: installs what is missing of those groups in scripts/packages.
install_packages() {
    local group package missing=() sudo=()

    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian: install the equivalents of '$*' in scripts/packages yourself." >&2
        return
    fi
    for group in "$@"; do
        while read -r package; do
            [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) =~ (^|$'\n')installed ]] ||
                missing+=("$package")
        done < <(awk -v group="$group" '$1 == group { for (i = 2; i <= NF; i++) print $i }' "$top/scripts/packages")
    done
    ((${#missing[@]} > 0)) || return 0

    echo "Installing ${missing[*]}"
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# build FOLDER MESON_OPTION...: configures once, and builds. Prints only what goes wrong.
build() {
    local folder=$1 output
    shift
    echo "Building in ${folder#"$top"/}"
    if [[ ! -f $folder/build.ninja ]]; then
        output=$(meson setup "$@" "$folder" "$top" 2>&1) || die "$output"
    fi
    output=$(ninja -C "$folder" 2>&1) || die "$(grep -v '^\[' <<<"$output")"
}

# build_released: builds the last release in build-released/build, if this clone has its commit.
build_released() {
    local commit=fb977f0 folder=$top/build-released

    git -C "$top" cat-file -e "$commit" 2>/dev/null || return 0
    [[ ! -f $folder/$commit ]] || return 0
    rm -rf "$folder"
    mkdir "$folder"
    git -C "$top" archive "$commit" | tar -x -C "$folder"
    top=$folder build "$folder/build" -Dtests=disabled -Drecovery=disabled --buildtype=plain
    touch "$folder/$commit"
}

# bootstrap FOLDER MMDEBSTRAP_OPTION... PACKAGE...: a tree of this machine's Debian release, made again only when
# the arguments change.
bootstrap() {
    local folder=$1 argument options=() release
    shift
    [[ ! -f $folder.stamp || $(<"$folder.stamp") != "$*" ]] || return 0

    echo "Bootstrapping ${folder#"$top"/}"
    for argument in "$@"; do
        [[ $argument == -* ]] || argument=--include=$argument
        options+=("$argument")
    done
    release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    rm -rf --one-file-system "$folder" "$folder.stamp"
    mkdir -p "$folder"
    apt-config dump Acquire::http Acquire::Check-Date Acquire::Check-Valid-Until >"$folder.apt"
    mmdebstrap --aptopt="$folder.apt" --dpkgopt='path-exclude=/usr/share/'{doc,locale,man}'/*' "${options[@]}" \
        "$release" "$folder" >"$folder.log" 2>&1 || die "$(tail -n 20 "$folder.log")"
    echo "$*" >"$folder.stamp"
}
