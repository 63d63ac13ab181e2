#!/bin/bash
# Writes a small pool of the current format to ARCHIVE, for tests/frozen. Never replace an old one.
set -euo pipefail
archive=$(realpath -m "${1:?usage: freeze.sh ARCHIVE}")
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
[[ ! -e $archive ]] || die "$archive exists, and a frozen pool never changes"
need_packages attr acl
need_udlrcfs
work=$(mktemp -d)
trap 'fusermount3 -uzq "$work/mnt" || true; rm -rf --one-file-system "$work"' EXIT
cd "$work"

cat >dirs.toml <<'END'
backends = ["d0", "d1", "d2", "d3", "d4", "d5"]
compression = "zstd"
class.mirror.r = 1
encryption.key_command = ["echo", "first"]
END
mount_it() {
  udlrcfs mount -f mnt --backends dirs.toml 2>/dev/null &
  daemon=$!
  timeout 30 sh -c 'until mountpoint -q mnt; do sleep 0.1; done'
}
mount_it
# shellcheck disable=SC2016 # The inner shell expands it.
timeout 120 bash -euc '
  cd mnt
  for class in hot warm cold mirror; do
    mkdir $class
    udlrcfs class $class $class
    [[ $class != mirror ]] || setfattr -n user.udlrcfs.compression -v off $class
    seq -f "$class %g" 2000 >$class/file
    udlrcfs wait .
  done
  seq 3000 >promoted; seq 9000 >shared; ln shared hot/link; ln -s cold/file symlink
  mkfifo pipe; mknod null c 1 3
  setfattr -n user.note -v kept shared; setfacl -m u:7:r shared; chown 8:9 shared
  udlrcfs wait .
  for _ in $(seq 40); do : <promoted; done
  udlrcfs scrub .
  seq 500 >doomed; ln doomed twin; setfattr -n user.note -v old doomed; ln -s doomed pointer
  udlrcfs snapshot create . dropped; echo more >>doomed; udlrcfs snapshot create . first
  rm doomed twin pointer; udlrcfs snapshot delete . dropped; udlrcfs wait .; cp warm/file clone
  fallocate -l 64K reserved; fallocate -n -o 128K -l 32K reserved
  cd ..; echo frozen >key; udlrcfs key add mnt --key-file key
  sed -i s/first/frozen/ dirs.toml; udlrcfs key remove mnt 0; udlrcfs umount mnt
'
mount_it
timeout 120 bash -euc '
  cd mnt
  # From here on, only the journal has it, and the labels name the checkpoint of the first mount.
  echo journalled >recent; mv promoted renamed; udlrcfs class cold/file warm; rm null; mknod device b 8 1
  printf patch | dd of=shared bs=1 seek=100 conv=notrunc status=none
  fallocate -p -o 8192 -l 4096 shared; truncate -s 100000 shared
  printf %4096s first | dd of=reserved bs=4K seek=2 conv=notrunc status=none
  fallocate -p -o 32K -l 8K reserved; fallocate -o 64K -l 16K reserved
  find . -exec touch -h -d "2001-02-03 04:05:06.789 UTC" {} +
  echo early >brief; udlrcfs snapshot create . second; udlrcfs snapshot create . third
  rm brief; udlrcfs snapshot delete . third; cp .snapshots/first/doomed restored
  sleep 1; sync .
'
kill -9 "$daemon"
wait "$daemon" || true
tar --sort=name --owner=0 --group=0 --numeric-owner -cf "$archive" dirs.toml d?
