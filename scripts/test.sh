#!/bin/bash
# Installs what is missing and runs the tests. Arguments go to `cargo test`.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
need_rust
need_packages fuse3 attr acl util-linux e2fsprogs

# The tests mount filesystems and act as several users.
if ((EUID != 0)); then
  host=$(rustc -vV | sed -n 's/^host: //p' | tr 'a-z-' 'A-Z_')
  export "CARGO_TARGET_${host}_RUNNER=sudo --preserve-env env PATH=$PATH"
fi
# Most of them wait on disks and timers, not on the processor.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-4}
cargo test --locked "$@"
