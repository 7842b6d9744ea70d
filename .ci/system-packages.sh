#!/bin/sh
# Installs the system packages that are missing: `wheels` for an installation without conda, `test` for the tests.
set -eu

wanted=
for purpose in "$@"; do
    case $purpose in
        # A compiler for the finite element forms, and what gmsh's library links to.
        wheels) wanted="$wanted gcc libc6-dev libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1" ;;
        test) wanted="$wanted apbs apbs-data chromium chromium-driver iproute2" ;;
        *) wanted="$wanted $purpose" ;;
    esac
done

if ! command -v apt-get >/dev/null; then
    echo "There is no apt here. If a later step fails, install this system's equivalents of:$wanted" >&2
    exit 0
fi

is_installed() {
    dpkg-query -W -f '${db:Status-Status}\n' "$1" 2>/dev/null | grep -qx installed
}

missing=
for package in $wanted; do
    # Ubuntu's Chromium is a snap, under other names.
    case $package in
        chromium) command -v chromium >/dev/null && continue ;;
        chromium-driver) command -v chromedriver >/dev/null && continue ;;
    esac
    is_installed "$package" || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

sudo=
if [ "$(id -u)" != 0 ]; then
    sudo=sudo
    if ! command -v sudo >/dev/null; then
        echo "There is no sudo here. Ask an administrator to run: apt-get install$missing" >&2
        exit 1
    fi
fi
echo "Installing system packages:$missing"
$sudo apt-get update -qq || echo "Some package lists could not be updated; trying those at hand." >&2
# shellcheck disable=SC2086
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
    -o DPkg::Lock::Timeout=120 $missing
