#!/bin/bash
# Installs what is missing and runs the tests of src/code with the NEON kernel, under qemu-user.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
need_rust
need_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
triple=aarch64-unknown-linux-gnu
toolchain=${XDG_CACHE_HOME:-$HOME/.cache}/udlrcfs/rust-arm64

# A standard library suits only the compiler that built it, so this takes both from Debian 12.
# Package lists of its own leave the machine's architectures and its Rust as they are.
unpack_toolchain() (
  echo "Unpacking Debian's Rust for arm64 into $toolchain" >&2
  mkdir -p "${toolchain%/*}"
  work=$(mktemp -d "$toolchain.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  cd "$work"
  mkdir -p lists/partial
  apt=(-qq -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o APT::Architectures::=arm64)
  apt-get "${apt[@]}" update
  apt-get "${apt[@]}" download rustc-web libstd-rust-web-dev libstd-rust-web-dev:arm64 ||
    die "cannot fetch Debian 12's rustc-web; on other systems, run: rustup target add $triple"
  # The names of these two change with each release of Rust.
  driver=$(dpkg-deb --field libstd-rust-web-dev_*_arm64.deb Depends | grep -o 'libstd-rust-web-[0-9.]*')
  apt-get "${apt[@]}" download "$driver"
  for package in *.deb; do dpkg-deb --extract "$package" root; done
  dpkg-deb --field "$driver"_*.deb Depends | grep -o 'libllvm[0-9]*' >root/llvm-package
  mv -T root "$toolchain"
)

if [[ ! -d $(rustc --print target-libdir --target $triple) ]]; then
  [[ -d $toolchain ]] || unpack_toolchain
  need_packages "$(<"$toolchain/llvm-package")"
  export RUSTC=$toolchain/usr/bin/rustc
  LD_LIBRARY_PATH=$toolchain/usr/lib/$(gcc -print-multiarch)
  export LD_LIBRARY_PATH
fi

# src/code stands alone, and a crate of only that builds in a fraction of the time.
crate=$target_dir/neon
mkdir -p "$crate/src"
ln -sfn "$PWD/src/code" "$crate/src/code"
cp Cargo.lock "$crate"
cat >"$crate/Cargo.toml" <<END
[workspace]

[package]
name = "neon"
$(grep '^edition = ' Cargo.toml)

[dependencies]
$(grep -E '^(fastrand|serde|serde_json|smallvec|thiserror|tracing|tracing-subscriber) = ' Cargo.toml)

# The kernel is optimised as in a release. The speed of the dependencies does not matter.
[profile.dev]
debug = false
incremental = false

[profile.dev.package.neon]
opt-level = 3
END
cat >"$crate/src/lib.rs" <<'END'
#[allow(dead_code)]
pub mod code;

// Otherwise the tests could all pass on the portable kernel.
#[test]
fn neon_is_the_kernel_in_use() {
    assert_eq!(code::Kernel::chosen().name(), "neon");
}
END

export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
# The Cortex-A53 has no more than ARMv8.0, so an instruction that only later processors have fails.
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER='qemu-aarch64 -cpu cortex-a53 -L /usr/aarch64-linux-gnu'
unset UDLRCFS_KERNEL
cargo test --lib --manifest-path "$crate/Cargo.toml" --target $triple --target-dir "$crate/target"
