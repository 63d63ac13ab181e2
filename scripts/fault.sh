#!/bin/bash
# Injects a fault into backends of a test pool.
set -euo pipefail

usage() {
  cat >&2 <<'END'
usage: fault.sh delete BACKEND...       remove the directory
       fault.sh corrupt BACKEND...      change one byte in each of its shards
       fault.sh take-away BACKEND...    move it to BACKEND.away
       fault.sh bring-back BACKEND...   move it back, in place of any that was recreated
END
  exit 2
}

refuse() {
  echo "fault.sh: $*" >&2
  exit 2
}

is_backend() {
  [[ -f $1/label ]] && cmp -s -n 8 "$1/label" <(printf 'udlrcfs\0')
}

need_backend() {
  is_backend "$1" || refuse "$1 has no udlrcfs label; give a backend directory from dirs.toml"
}

check() {
  case $action in
    bring-back)
      need_backend "$1.away"
      [[ -z $(ls -A "$1" 2>/dev/null) ]] || need_backend "$1"
      ;;
    take-away)
      need_backend "$1"
      [[ ! -e $1.away ]] || refuse "$1.away exists already; bring it back or remove it"
      ;;
    *) need_backend "$1" ;;
  esac
}

corrupt() {
  local shard size offset byte count=0 header_bytes=128
  while IFS= read -r -d '' shard; do
    size=$(stat -c %s "$shard")
    ((size > header_bytes)) || continue
    offset=$((header_bytes + (RANDOM << 15 | RANDOM) % (size - header_bytes)))
    byte=$(od -An -tu1 -j "$offset" -N1 "$shard")
    printf '%b' "\\x$(printf %02x $((byte ^ 255)))" | dd of="$shard" bs=1 seek="$offset" conv=notrunc status=none
    count=$((count + 1))
  done < <(find "$1" -mindepth 4 -path "*/shards/??/*" -type f -print0)
  echo "$1: changed one byte in each of $count shards"
}

(($# >= 2)) || usage
action=$1
shift
[[ $action =~ ^(delete|corrupt|take-away|bring-back)$ ]] || usage
backends=()
for backend; do backends+=("$(realpath -m -- "$backend")"); done
# Nothing is touched unless all of them pass.
for backend in "${backends[@]}"; do check "$backend"; done
for backend in "${backends[@]}"; do
  case $action in
    delete) rm -rf --one-file-system "$backend" ;;
    corrupt) corrupt "$backend" ;;
    take-away) mv -T "$backend" "$backend.away" ;;
    bring-back) rm -rf --one-file-system "$backend" && mv -T "$backend.away" "$backend" ;;
  esac
done
