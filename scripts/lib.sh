# shellcheck shell=bash
# Set-up shared by the scripts. Source it; it leaves the shell in the project's root.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
export PATH=$PATH:$HOME/.cargo/bin:/usr/sbin:/sbin
target_dir=$(realpath -m "${CARGO_TARGET_DIR:-target}")

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

refresh_package_lists() {
  command -v apt-get >/dev/null || die "this needs Debian's apt-get to install what is missing"
  [[ -n ${package_lists_are_fresh:-} ]] || as_root apt-get update -qq
  package_lists_are_fresh=1
}

# need_packages NAME...: installs those Debian packages that are missing.
need_packages() {
  local package missing=()
  for package; do
    dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  echo "Installing ${missing[*]}" >&2
  refresh_package_lists
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

has_recent_rust() {
  local needed found
  needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
  found=$(cargo --version 2>/dev/null | cut -d' ' -f2) || return 1
  [[ -n $found ]] && printf '%s\n' "$needed" "$found" | sort -C -V
}

need_rust() {
  need_packages gcc libc6-dev ca-certificates
  has_recent_rust && return
  if ! command -v rustup >/dev/null; then
    refresh_package_lists
    # Debian 12 keeps a recent compiler under this name; later releases package rustup.
    if apt-cache show cargo-web >/dev/null 2>&1; then
      need_packages cargo-web rustc-web rustfmt-web rust-web-clippy
    else
      need_packages rustup
    fi
  fi
  if ! has_recent_rust && command -v rustup >/dev/null; then
    rustup toolchain install stable
    export RUSTUP_TOOLCHAIN=stable
  fi
  has_recent_rust || die "Rust is missing or too old; install the rust-version of Cargo.toml or later"
}

# Builds the release binary and puts it first on the PATH.
need_udlrcfs() {
  need_rust
  need_packages fuse3
  cargo build --release --locked --quiet
  PATH=$target_dir/release:$PATH
}

# need_tool CRATE VERSION: builds a program for the tests once, and puts it first on the PATH.
need_tool() {
  local root=${XDG_CACHE_HOME:-$HOME/.cache}/udlrcfs/tools
  PATH=$root/bin:$PATH
  grep -qs "^\"$1 $2 " "$root/.crates.toml" && return
  echo "Building $1 $2" >&2
  need_packages make
  cargo install --quiet --locked --root "$root" "$1@$2"
}

# Installs moto, an S3 server in Python, once, and puts it last on the PATH.
need_moto() {
  local root=${XDG_CACHE_HOME:-$HOME/.cache}/udlrcfs/moto
  PATH=$PATH:$root/bin
  need_packages python3-venv openssl
  [[ ! -e $root/installed ]] || return 0
  echo "Installing moto" >&2
  /usr/bin/python3 -m venv "$root"
  "$root/bin/pip" install --quiet 'moto[server]==5.*'
  touch "$root/installed"
}

# Puts promtool on the PATH. Debian 12 has it only with the server, which installing would start.
need_promtool() {
  local root=${XDG_CACHE_HOME:-$HOME/.cache}/udlrcfs/promtool package=prometheus
  PATH=$PATH:$root/usr/bin
  command -v promtool >/dev/null && return
  echo "Unpacking promtool" >&2
  refresh_package_lists
  [[ $(apt-cache policy promtool) != *Candidate:\ [0-9]* ]] || package=promtool
  mkdir -p "$root"
  (cd "$root" && apt-get download -qq "$package" && dpkg-deb --extract ./*.deb . && rm ./*.deb)
}
