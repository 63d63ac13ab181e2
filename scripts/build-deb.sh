#!/bin/bash
# Builds a Debian package in the target directory, and prints its path.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
need_packages dpkg-dev binutils
need_udlrcfs

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/udlrcfs
share=$root/usr/share
umask 022
mkdir -p "$root"/{DEBIAN,usr/sbin} "$share"/{man/man1,bash-completion/completions} \
  "$share"/{zsh/vendor-completions,fish/vendor_completions.d,doc/udlrcfs/examples}

install -D -s "$target_dir/release/udlrcfs" "$root/usr/bin/udlrcfs"
for helper in {mount,umount}.{,fuse.,fuseblk.}udlrcfs; do ln -s ../bin/udlrcfs "$root/usr/sbin/$helper"; done
udlrcfs manual "$share/man/man1"
gzip -9n "$share"/man/man1/*
udlrcfs completions bash >"$share/bash-completion/completions/udlrcfs"
udlrcfs completions zsh >"$share/zsh/vendor-completions/_udlrcfs"
udlrcfs completions fish >"$share/fish/vendor_completions.d/udlrcfs.fish"
cp -r README.md CHANGELOG.md docs "$share/doc/udlrcfs"
cp examples/*.toml examples/alerts.yml "$share/doc/udlrcfs/examples"
cp LICENSE "$share/doc/udlrcfs/copyright"

version=$(udlrcfs --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/udlrcfs" 2>/dev/null | cut -d= -f2-)
sed -e "s/@VERSION@/$version/; s/@ARCHITECTURE@/$architecture/; s/@LIBRARIES@/$libraries/" \
  -e "s/@SIZE@/$(du -sk "$root" | cut -f1)/" packaging/control >"$root/DEBIAN/control"
package=$target_dir/udlrcfs_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
