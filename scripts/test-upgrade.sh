#!/bin/bash
# Tries docs/upgrading.md on release 1, which it builds from the checkout's history.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
need_packages attr git jq
need_udlrcfs
release_1=$target_dir/release-1
git cat-file -e 5a7b3db 2>/dev/null || die "this needs the commit of release 1; run git fetch --unshallow"
mkdir -p "$release_1"
git archive 5a7b3db | tar -x -C "$release_1"
# Its speed does not matter.
cargo build --quiet --locked --manifest-path "$release_1/Cargo.toml" --target-dir "$release_1/target" \
  --config 'profile.dev.package."*".opt-level=0' --config profile.dev.opt-level=0 --config profile.dev.debug=false

work=$(mktemp -d)
clean_up() {
  for mnt in "$work"/*/mnt; do fusermount3 -uzq "$mnt" || true; done
  rm -rf --one-file-system "$work"
}
trap clean_up EXIT
export XDG_STATE_HOME=$work
head -c 3M /dev/urandom >"$work/file"

old() { timeout 120 "$release_1/target/debug/udlrcfs" "$@"; }
new() { timeout 120 udlrcfs "$@"; }
use() { timeout 120 "$@"; }
# configure [SETTINGS]
configure() { printf 'backends = ["d1", "d2", "d3", "d4", "d5", "d6"]\n%s\n' "${1:-}" >dirs.toml; }
mount_with() { "$1" mount mnt --backends dirs.toml; }
contents() { find d? -type f -exec sha256sum {} + | sort; }

# begin CASE: a pool of release 1, still mounted.
begin() {
  echo "$1"
  mkdir "$work/$1"
  cd "$work/$1"
  configure
  mount_with old
  use cp ../file mnt
  use setfattr -n user.udlrcfs.class -v hot mnt/file
}

# upgrade [SETTINGS]
upgrade() {
  new umount mnt
  configure "$@"
  mount_with new
  use cmp ../file mnt/file
}

# fails_saying WORDS COMMAND...
fails_saying() {
  local said
  if said=$("${@:2}" 2>&1); then die "'${*:2}' should have failed"; fi
  [[ $said == *"$1"* ]] || die "'${*:2}' should have said '$1', and said: $said"
}

is_refused() {
  local before
  new umount mnt
  configure
  before=$(contents)
  fails_saying feature mount_with old
  [[ $(contents) == "$before" ]] || die "release 1 has changed a pool that it refused"
}

goes_back() {
  use touch mnt/change
  new umount mnt
  configure
  mount_with old
  old scrub mnt >/dev/null
  old umount mnt
  rm -r d2 d5
  mount_with old
  use cmp ../file mnt/file
  use test -e mnt/change
  old umount mnt
}

begin commands
old wait mnt
new status --json mnt | jq -e '.health == "healthy"' >/dev/null
fails_saying "mount again" new snapshot create mnt
shards=$(contents | grep /shards/)
upgrade
new wait mnt
[[ $(contents | grep /shards/) == "$shards" ]] || die "the upgrade has rewritten shards"
[[ $(stat -c %a d1) == 700 ]] || die "others can still lock a backend"
goes_back

begin unchanged
upgrade
new umount mnt
# Even a read would be a change, of heat.
mount_with new
is_refused
mount_with new
goes_back

begin cache
upgrade 'cache = { path = "ssd", size = "64 MiB" }'
new wait mnt
fails_saying cache old plan --backends dirs.toml
goes_back

begin snapshot
upgrade
new snapshot create mnt once >/dev/null
new snapshot delete mnt once >/dev/null
is_refused

begin clone
upgrade
use cp mnt/file mnt/copy
is_refused

begin compression
upgrade 'compression = "zstd"'
use touch mnt/change
is_refused

begin xattr
upgrade
use setfattr -n user.udlrcfs.compression -v zstd mnt/file
is_refused

begin encryption
old umount mnt
rm -r d?
configure 'encryption.key_command = ["echo", "a key"]'
new init --backends dirs.toml >/dev/null
mount_with new
is_refused
echo "All is as docs/upgrading.md says."
