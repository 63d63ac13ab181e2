#!/bin/bash
# Runs the main job with the .deb, the crate and `cargo install --git`, each outside the checkout.
# The last two take what is committed.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
need_rust
need_packages attr git man-db
checkout=$PWD
work=$(mktemp -d)
clean_up() {
  for mnt in "$work"/*/mnt; do fusermount3 -uzq "$mnt" || true; done
  rm -rf --one-file-system "$work"
}
trap clean_up EXIT

# main_job FOLDER BINARY
main_job() (
  cd "$1"
  udlrcfs() { XDG_STATE_HOME=$PWD timeout 120 "$binary" "$@"; }
  binary=$PWD/$2
  echo 'backends = ["d1", "d2", "d3", "d4", "d5", "d6"]' >dirs.toml
  head -c 20M /dev/urandom >big.iso
  udlrcfs mount mnt --backends dirs.toml
  timeout 120 cp big.iso mnt
  timeout 120 setfattr -n user.udlrcfs.class -v hot mnt/big.iso
  udlrcfs umount mnt
  rm -rf d2 d5
  udlrcfs mount mnt --backends dirs.toml
  timeout 120 cmp big.iso mnt/big.iso
  udlrcfs wait mnt
  udlrcfs status mnt >/dev/null
  udlrcfs umount mnt
  echo "$1: ok"
)

dpkg-deb --extract "$(scripts/build-deb.sh)" "$work/deb"
man -l "$work/deb/usr/share/man/man1/udlrcfs-mount.1.gz" | grep -- --backends >/dev/null
bash -n "$work/deb/usr/share/bash-completion/completions/udlrcfs"
"$work/deb/usr/sbin/mount.udlrcfs" --help | grep fstab >/dev/null
"$work/deb/usr/sbin/umount.fuse.udlrcfs" --help | grep saved >/dev/null
main_job "$work/deb" usr/bin/udlrcfs

# Sharing the target directory spares building the dependencies again.
git clone --quiet "$checkout" "$work/clone"
(cd "$work/clone" && cargo package --quiet --locked --no-verify --target-dir "$work/packaged")
tar -xf "$work"/packaged/package/udlrcfs-*.crate -C "$work"
cd "$work"
cargo install --quiet --locked --target-dir "$target_dir" --root crate --path udlrcfs-*/
main_job "$work/crate" bin/udlrcfs
cargo install --quiet --locked --target-dir "$target_dir" --root git --git "file://$work/clone"
main_job "$work/git" bin/udlrcfs
