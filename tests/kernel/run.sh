#!/bin/bash
# Usage: run.sh PYTHON [PYTEST ARGUMENTS]
# Runs the Linux backend's tests on a real kernel under QEMU, with no network and no KVM.
# Debian 12 packages: qemu-system-x86 busybox-static cpio xz-utils gcc make libc6-dev libelf1
set -euo pipefail
python=$(realpath --no-symlinks "$(command -v "${1:?usage: run.sh PYTHON [PYTEST ARGUMENTS]}")")
shift
cd "$(dirname "$(realpath "$0")")/../.."
for program in qemu-system-x86_64 busybox cpio xzcat gcc make; do
    command -v "$program" > /dev/null || {
        echo "$program is missing; the top of $0 lists the packages" >&2
        exit 1
    }
done
[ $# -gt 0 ] || set -- tests/contract tests/hal/linux/test_guardian.py tests/kernel/guest_*.py \
    tests/tools/test_contactors_on_a_pi.py

out=$PWD/build/kernel
tests/kernel/prepare.sh "$out"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

pytest=(env PACKHAL_BENCH=kernel "$python" -m pytest -p no:cacheprovider -p no:xdist -p no:cov "$@")
# Compiling is some thirty times slower in the guest.
"$python" -m compileall -q hal drivers bms fakes tools tests/support
"${pytest[@]}" --collect-only > "$work/collected" || { cat "$work/collected"; exit 1; }

mkdir -p "$work/initramfs/bin"
cp -r "$out/modules" "$work/initramfs"
cp "$(command -v busybox)" "$work/initramfs/bin"
install -m 755 tests/kernel/init.sh "$work/initramfs/init"
{
    printf 'export PATH=/usr/bin:/bin LANG=C.UTF-8 TERM=dumb CI=%q; cd %q &&' "${CI:-}" "$PWD"
    printf ' %q' "${pytest[@]}"
} > "$work/initramfs/job"
(cd "$work/initramfs" && find . | cpio --quiet -o -H newc) > "$work/initrd"

# With -icount the guest's clock counts instructions, one a nanosecond, so neither a slow host nor
# a busy one can make a test miss a deadline. numpy needs a CPU no older than Nehalem.
timeout --foreground 3600 qemu-system-x86_64 -accel tcg -icount shift=0,sleep=off \
    -cpu Nehalem -m 1024 -smp 1 \
    -nic none -nodefaults -display none -no-reboot -serial stdio \
    -kernel "$out/vmlinuz" -initrd "$work/initrd" \
    -append "console=ttyS0 quiet loglevel=3 panic=-1 mitigations=off cryptomgr.notests spidev.bufsiz=65536" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
    < /dev/null | tee "$out/console.log"

status=$(sed -n 's/^GUEST-EXIT \([0-9]*\).*/\1/p' "$out/console.log")
[ -n "$status" ] || echo "the guest ended before its tests did" >&2
exit "${status:-1}"
