#!/bin/bash
# Usage: prepare.sh FOLDER
# Fetches Debian's 6.12 kernel and builds fakebus.c for it, unless FOLDER has that already.
# The packages are only unpacked: nothing is installed or loaded on the host.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
mkdir -p "$1"
out=$(realpath "$1")
sources=$(cat "$here/fakebus.c" "$here/prepare.sh" | sha256sum)
[ "$(cat "$out/built-from" 2>/dev/null)" = "$sources" ] && exit

# Kbuild cannot work in a path with spaces, which a checkout's may have.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

if [ ! -e "$out/packages/version" ]; then
    version=$(LC_ALL=C apt-cache depends linux-image-6.12-amd64 2>/dev/null |
        sed -n 's/.*Depends: linux-image-\(.*\)-amd64$/\1/p' || true)
    if [ -z "$version" ]; then
        echo "apt knows no linux-image-6.12-amd64: this needs Debian 12 on x86-64," \
            "with its security suite, after apt-get update" >&2
        exit 1
    fi
    apt-get -qq -o Acquire::Retries=3 download "linux-image-$version-amd64" \
        "linux-headers-$version-"{amd64,common} "linux-kbuild-$version"
    rm -rf "$out/packages"
    mkdir "$out/packages"
    mv ./*.deb "$out/packages"
    echo "$version" > "$out/packages/version"
fi
version=$(cat "$out/packages/version")
for package in "$out"/packages/*.deb; do dpkg -x "$package" tree; done

mkdir module
cp "$here/fakebus.c" module
printf 'obj-m := pinctrl_rp1.o\npinctrl_rp1-y := fakebus.o\n' > module/Kbuild
# The Makefile of the amd64 headers points at their installed place, so enter by the common ones.
# The flags of a make that called this script are not meant for the kernel's.
MAKEFLAGS= make -s -C "tree/usr/src/linux-headers-$version-common" M="$work/module" \
    O="$work/tree/usr/src/linux-headers-$version-amd64" CONFIG_DEBUG_INFO_BTF_MODULES= modules

mkdir -p "$out/modules"
cp module/pinctrl_rp1.ko "$out/modules"
for name in netfs 9pnet 9pnet_virtio 9p overlay i2c-dev can can-raw can-dev vcan; do
    xzcat "$(find tree -name "$name.ko.xz")" > "$out/modules/$name.ko"
done
cp "tree/boot/vmlinuz-$version-amd64" "$out/vmlinuz"
echo "$sources" > "$out/built-from"
