#!/bin/bash
# Runs one benchmark, installing what it needs. docs/performance.md describes each.
#
#   scripts/bench.sh [peers|disks|faults|scale|snapshots|cache|transforms|large|job|heat|buckets|code] [OPTIONS]
#   scripts/bench.sh all
#
# The default is peers. All but buckets and code take --help. `buckets --cache` measures only the cache.
# `all` makes the figures of that page in about two hours, and redraws its charts.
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
  all)
    status=0
    for line in 'peers --chart docs/peers.svg' faults 'heat --chart docs/heat.svg' disks job scale snapshots \
      'large --stripes 6000000 --brief' large cache transforms buckets code; do
      printf '## %s, from %(%T)T\n\n' "$line" -1
      read -ra words <<<"$line"
      scripts/bench.sh "${words[@]}" || status=1
    done
    exit "$status"
    ;;
  code)
    need_packages nasm autoconf automake libtool libclang-dev make
    exec cargo bench --quiet --manifest-path benches/isal/Cargo.toml --target-dir "$target_dir"
    ;;
  buckets)
    need_tool garage 2.5.0
    cargo bench --quiet --locked --bench buckets --no-run
    as_root env "PATH=$PATH" "HOME=$HOME" cargo bench --quiet --locked --bench buckets -- "$@"
    exit
    ;;
  peers) need_packages btrfs-progs zfs-fuse glusterfs-server iproute2 ;;
  faults) need_packages btrfs-progs iproute2 ;;
  disks | transforms) need_packages btrfs-progs e2fsprogs iproute2 libfuse3-dev pkg-config ;;
  cache | large | job) need_packages attr e2fsprogs iproute2 libfuse3-dev pkg-config ;;
  scale | snapshots | heat) need_packages iproute2 ;;
  *) die "no benchmark is called $name; choose all, peers, disks, faults, scale, snapshots, cache, transforms, large, job, heat, buckets or code" ;;
esac
need_packages python3 python3-matplotlib
unit_tests=
if [[ $name == large ]]; then
  # One of them can fill a pool with stand-ins.
  unit_tests=$(cargo test --locked --lib --no-run 2>&1 | sed -n 's/^ *Executable .*(\(.*\))$/\1/p')
fi

work=$(mktemp -d)
trap 'as_root rm -rf --one-file-system "$work"' EXIT
# Its mounts, daemons and network end with it, however it ends.
as_root env "PATH=$PATH" "BENCH_DIR=$work" "UNIT_TESTS=$unit_tests" \
  unshare --mount --net --uts --pid --fork --kill-child --mount-proc \
  timeout 3h /usr/bin/python3 -B "benches/$name.py" "$@"
