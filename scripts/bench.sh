#!/bin/bash
# Runs one benchmark, installing what it needs. docs/performance.md describes each.
#
#   scripts/bench.sh [peers|faults|scale|heat|buckets|code] [OPTIONS]
#
# The default is peers. All but buckets and code take --help.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
name=peers
if [[ ${1:--} != -* ]]; then
  name=$1
  shift
fi
need_udlrcfs

case $name in
  code)
    need_packages nasm autoconf automake libtool libclang-dev make
    exec cargo bench --quiet --manifest-path benches/isal/Cargo.toml --target-dir "$target_dir"
    ;;
  buckets)
    need_tool garage 2.5.0
    cargo bench --quiet --locked --bench buckets --no-run
    as_root env "PATH=$PATH" "HOME=$HOME" cargo bench --quiet --locked --bench buckets
    exit
    ;;
  peers) need_packages btrfs-progs zfs-fuse glusterfs-server iproute2 ;;
  faults) need_packages btrfs-progs iproute2 ;;
  scale | heat) need_packages iproute2 ;;
  *) die "no benchmark is called $name; choose peers, faults, scale, heat, buckets or code" ;;
esac
need_packages python3 python3-matplotlib

work=$(mktemp -d)
trap 'as_root rm -rf --one-file-system "$work"' EXIT
# Its mounts, daemons and network end with it, however it ends.
as_root env "PATH=$PATH" "BENCH_DIR=$work" \
  unshare --mount --net --uts --pid --fork --kill-child --mount-proc \
  timeout 3h /usr/bin/python3 -B "benches/$name.py" "$@"
