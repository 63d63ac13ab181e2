#!/bin/bash
# Measures the erasure code beside ISA-L, which it builds from source.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
need_rust
need_packages nasm autoconf automake libtool libclang-dev make
cargo bench --quiet --manifest-path benches/isal/Cargo.toml --target-dir "$target_dir"
