#!/bin/bash
# Installs what is missing, builds udlrcfs, and shows it surviving on a throwaway pool.
#
#   scripts/demo.sh [--keep]
#
# --keep leaves the pool mounted and its page running, and says how to end them.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
keep=${1:-}
[[ $# == 0 || $* == --keep ]] || die "the only option is --keep"
need_packages attr jq iproute2
echo "Building; the first time takes a few minutes."
need_udlrcfs

work=$(mktemp -d)
mnt=$work/mnt
clean_up() {
  if grep -qF " $mnt " /proc/self/mounts; then
    timeout 60 udlrcfs umount --force "$mnt" || fusermount3 -uz "$mnt"
  fi
  rm -rf --one-file-system "$work"
}
trap clean_up EXIT

say() { printf '\n== %s\n' "$*"; }
run() {
  echo "\$ ${*//$work\//}"
  timeout 600 "$@"
}
configure() {
  printf 'backends = ["d1", "d2", "d3", "d4", "d5", "d6"]\nheal = "%s"\n' "$1" >"$work/dirs.toml"
  [[ -z ${port:-} ]] || echo "metrics = $port" >>"$work/dirs.toml"
}
# Mounting again also empties the kernel's cache, so that reads reach the backends.
remount() {
  timeout 60 udlrcfs umount "$mnt"
  timeout 60 udlrcfs mount "$mnt" --backends "$work/dirs.toml" --log "$work/log"
}
verify() {
  run diff -r --no-dereference "$work/original" "$mnt"
  echo "identical"
}
counters() {
  { timeout 60 udlrcfs status --json "$mnt" || true; } |
    jq -r '.counters | "\(.local_repairs + .global_repairs) \(.repair_reads)"'
}

say "Six directories become one filesystem"
mkdir -p "$work/original"
cp -a src docs "$work/original"
for name in hot cold; do head -c 64M /dev/urandom >"$work/original/$name.iso"; done
configure auto
run udlrcfs mount "$mnt" --backends "$work/dirs.toml" --log "$work/log"
run cp -a "$work/original/." "$mnt"

say "A tag gives one file small repair groups"
run setfattr -n user.udlrcfs.class -v hot "$mnt/hot.iso"
run udlrcfs wait "$mnt"
run udlrcfs inspect "$mnt/hot.iso" | sed -n "s|$work/||; 1,15p"

say "Any two directories can go, and they refill"
remount
run rm -rf "$work/d2" "$work/d5"
verify
run udlrcfs wait "$mnt"
run udlrcfs status "$mnt"

say "What a repair reads, with healing off and a third directory deleted"
configure off
remount
run rm -rf "$work/d1"
for name in hot cold; do
  read -r rebuilt_before reads_before < <(counters)
  timeout 600 cmp "$work/original/$name.iso" "$mnt/$name.iso"
  read -r rebuilt reads < <(counters)
  jq -nr --arg name "$name" "($rebuilt - $rebuilt_before) as \$blocks |"'
    if $blocks == 0 then "\($name).iso: that directory held only its parity"
    else "\($name).iso: \($blocks) blocks rebuilt, \('"($reads - $reads_before)"' / $blocks * 10 | round / 10) read for each"
    end'
done
verify

if [[ -z $keep ]]; then
  say "Done; removing the pool. With --keep it stays, for you to try"
  exit
fi

port=9464
while [[ -n $(ss -Htan "sport = :$port") ]]; do port=$((port + 1)); done
configure auto
remount
timeout 600 udlrcfs wait "$mnt"
trap - EXIT
say "The pool is yours to try"
cat <<END
Its page is at http://127.0.0.1:$port/ and its files are in $mnt. Keep the page open, and:

  PATH=$(printf %q "$target_dir/release"):\$PATH
  rm -rf $work/d3 $work/d6
  udlrcfs status --watch $mnt

To end both, and delete all that is in the pool:

  udlrcfs umount $mnt && rm -rf $work
END
