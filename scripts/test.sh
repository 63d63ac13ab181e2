#!/bin/bash
# Installs what is missing and runs the tests.
#
#   scripts/test.sh [--s3|--servers|--guest] [ARGUMENTS OF cargo test]
#
# --s3 adds the tests against moto and Garage, whose first build takes about a quarter of an hour.
# --servers adds those against NFS and Samba too. Debian starts both as services on installing them.
# It also tests the page in Chromium, and the alert rules with promtool.
# --guest runs only the tests that depend on the kernel, or those that are named, on Linux 6.1.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
need_rust
need_packages fuse3 attr acl util-linux e2fsprogs bindfs curl git rsync sqlite3 libacl1-dev \
  qemu-utils iproute2 util-linux-extra btrfs-progs exfat-fuse exfatprogs sshfs openssh-sftp-server rclone \
  python3-argon2 python3-cryptography python3-zstandard
need_tool pjdfstest 0.2.2
need_tool fsx 0.3.2
if [[ ${1:-} == --s3 || ${1:-} == --servers ]]; then
  extent=$1
  shift
  need_tool garage 2.5.0
  need_moto
  [[ " $* " == *" -- "* ]] || set -- "$@" --
  set -- "$@" --include-ignored
  if [[ $extent == --servers ]]; then
    need_packages nfs-ganesha nfs-ganesha-vfs rpcbind libnfs-utils samba samba-vfs-modules smbclient \
      chromium chromium-driver fonts-dejavu-core
    need_promtool
  else
    set -- "$@" --skip servers:: --skip page::with_tools
  fi
fi

# The tests mount filesystems and act as several users.
runner="env"
((EUID == 0)) || runner="sudo --preserve-env env PATH=$PATH"
if [[ ${1:-} == --guest ]]; then
  shift
  (($#)) || set -- like_ext4:: mappings:: preallocation:: syncs::
  set -- --test mount -- "$@"
  runner+=" scripts/guest.sh"
fi
host=$(rustc -vV | sed -n 's/^host: //p' | tr 'a-z-' 'A-Z_')
export "CARGO_TARGET_${host}_RUNNER=$runner"
# Most of them wait on disks and timers, not on the processor.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-4}
cargo test --locked "$@"
