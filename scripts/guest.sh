#!/bin/bash
# Runs a program as root in a throwaway Debian 12 guest, and ends with its exit code.
#
#   scripts/guest.sh PROGRAM [ARGUMENT...]
#
# The guest has Linux 6.1, systemd, four blank USB disks and no network. It is emulated, and is built
# once, in about three minutes. It gets PROGRAM, the project's scripts, the debug build of udlrcfs
# and the UDLRCFS_ variables, so the machine must be an x86-64 one with Debian 12's C library.
set -euo pipefail
program=$(realpath "${1:?usage: guest.sh PROGRAM [ARGUMENT...]}")
shift
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
((EUID == 0)) || die "this needs root; scripts/test.sh --guest sees to that"
need_packages e2fsprogs binutils
image=${XDG_CACHE_HOME:-$HOME/.cache}/udlrcfs/guest-$(cksum <scripts/guest.sh | cut -d' ' -f1)
tools=$image/tools
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT

# Installing them could remove a machine's other versions of qemu and busybox.
unpack_tools() {
  local package names
  refresh_package_lists
  mapfile -t names < <(apt-get install -s --no-install-recommends --reinstall qemu-system-{x86,common,data} \
    seabios debootstrap busybox-static | awk '/^Inst/ { print $2 }')
  apt-get download -qq -o APT::Sandbox::User=root "${names[@]}"
  for package in ./*.deb; do dpkg -x "$package" "$tools"; done
}

# Without its own scripts, which would take minutes to make an initrd that is slow to unpack.
install_kernel() {
  # shellcheck disable=SC2016 # The inner shell expands it.
  chroot root sh -ec 'apt-get update -qq; cd /tmp
    apt-get download -qq $(apt-cache depends linux-image-amd64 | sed -n "s/.*Depends: //p" | head -n1)
    dpkg -x ./*.deb kernel; mv kernel/lib/modules /usr/lib/; mv kernel/boot/vmlinuz-* /vmlinuz
    rm -r ./* /usr/lib/modules/*/kernel/sound /var/cache/apt/archives/*.deb; depmod $(ls /usr/lib/modules)'
}

make_initrd() {
  local module number=10
  mkdir -p initrd/{modules,new,dev}
  cp "$tools/bin/busybox" initrd/
  for module in $(chroot root modprobe -S "$(ls root/usr/lib/modules)" --show-depends -a \
    virtio_pci virtio_blk crc32c_generic ext4 | awk '/^insmod/ && !seen[$2]++ { print $2 }'); do
    cp "root/usr$module" "initrd/modules/$((number++)).ko"
  done
  cat >initrd/init <<'END'
#!/busybox sh
for module in /modules/*; do /busybox insmod $module; done
/busybox mount -t devtmpfs none /dev
/busybox mount -t ext4 /dev/vda /new
exec /busybox switch_root /new /sbin/init
END
  chmod +x initrd/init
  (cd initrd && find . | ./busybox cpio -o -H newc 2>/dev/null) >initrd.img
}

build() {
  echo "Building the guest" >&2
  local packages=systemd,systemd-sysv,udev,kmod,fuse3,procps,attr,python3,sqlite3,util-linux-extra,e2fsprogs
  mkdir -p "$tools"
  unpack_tools
  DEBOOTSTRAP_DIR=$tools/usr/share/debootstrap unshare --mount "$tools/usr/sbin/debootstrap" \
    --variant=minbase --include=$packages bookworm root >log || die "$(tail log)"
  install_kernel
  make_initrd
  cat >root/etc/systemd/system/job.service <<'END'
[Service]
ExecStart=/bin/sh -c 'tar -xf /dev/vdb -C / && bash /job; echo "job ended with $$?"; systemctl poweroff -ff'
StandardOutput=file:/dev/ttyS0
[Install]
WantedBy=multi-user.target
END
  chroot root systemctl --quiet enable job.service
  chroot root systemctl --quiet mask serial-getty@ttyS0.service getty.target apt-daily{,-upgrade}.timer
  echo '/dev/vda / ext4 defaults 0 0' >root/etc/fstab
  mv root/vmlinuz initrd.img "$image"
  mke2fs -q -t ext4 -d root "$image/unfinished" 4G >/dev/null
  mv "$image"/{unfinished,root.img}
}

if [[ ! -e $image/root.img ]]; then
  (cd "$work" && build)
fi

mkdir "$work/files"
cp --parents -r "$PWD/scripts" "$program" "$target_dir/debug/udlrcfs" "$work/files"
find "$work/files" -type f -size +10M -exec strip {} +
{
  for name in "${!UDLRCFS_@}"; do declare -p "$name"; done
  printf '%q ' env RUST_TEST_THREADS=1 "$program" "$@"
} >"$work/files/job"
(cd "$work/files" && find . -type f | tar -cf ../job.tar -T -)

usb=()
for disk in d{1..4}; do
  truncate -s 400M "$work/$disk"
  usb+=(-drive "if=none,id=$disk,format=raw,file=$work/$disk,cache=unsafe" -device "usb-storage,drive=$disk,serial=$disk")
done
libraries=$tools/usr/lib/x86_64-linux-gnu
TMPDIR=$work LD_LIBRARY_PATH=$libraries:$tools/lib/x86_64-linux-gnu QEMU_MODULE_DIR=$libraries/qemu \
  timeout --foreground 3h "$tools/usr/bin/qemu-system-x86_64" -L "$tools/usr/share/qemu" -L "$tools/usr/share/seabios" \
  -accel tcg -cpu Westmere -smp 2 -m 3G -nodefaults -nic none \
  -display none -serial stdio -no-reboot -kernel "$image/vmlinuz" -initrd "$image/initrd.img" \
  -append 'console=ttyS0 quiet loglevel=1 panic=-1 mitigations=off systemd.show_status=false' \
  -drive "if=virtio,format=raw,file=$image/root.img,snapshot=on" -drive "if=virtio,format=raw,file=$work/job.tar" \
  -device qemu-xhci,p2=8,p3=8 "${usb[@]}" </dev/null | tee "$work/console"
code=$(sed -n 's/.*job ended with \([0-9]*\).*/\1/p' "$work/console")
exit "${code:-1}"
