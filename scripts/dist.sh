#!/bin/sh
# Builds a static archive for each target, a .deb for each Linux one, and their checksums.
#   VERSION  default: the nearest tag, or 0.0.0 and the commit
#   TARGETS  default: linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
#   OUT      default: dist
set -eu
cd "$(dirname "$0")/.."
umask 022

version=${VERSION:-$(git describe --tags --match 'v[0-9]*' 2>/dev/null || echo "0.0.0+$(git rev-parse --short HEAD 2>/dev/null || echo unknown)")}
version=${version#v}
case $version in
[!0-9]* | *[!0-9A-Za-z.+-]*)
	echo "VERSION is $version; give one such as 1.2.0 or 1.2.0-rc1." >&2
	exit 2
	;;
esac
out=${OUT:-dist}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out" "$work/out"

copy_docs() {
	mkdir -p "$1"
	for item in README.md LICENSE docs deploy; do
		[ ! -e "$item" ] || cp -R "$item" "$1"
	done
	rm -r "$1/deploy/debian"
}

# Usage: deb BINARY ARCH
deb() {
	root=$work/deb-$2
	mkdir -p "$root/DEBIAN" "$root/usr/bin" "$root/etc/regent" "$root/usr/lib/systemd/system"
	install -m 755 "$1" "$root/usr/bin/regent"
	install -m 644 deploy/regent.yaml deploy/gateway.yaml "$root/etc/regent"
	install -m 644 deploy/systemd/regent.service deploy/systemd/regent-gateway.service "$root/usr/lib/systemd/system"
	install -m 755 deploy/debian/postinst deploy/debian/prerm "$root/DEBIAN"
	copy_docs "$root/usr/share/doc/regent"
	printf '/etc/regent/%s\n' regent.yaml gateway.yaml >"$root/DEBIAN/conffiles"
	# To dpkg, ~rc1 sorts before the release, and +3-gabc (three commits past a tag) after it.
	sed -e "s/@VERSION@/$(echo "$version" | sed -E 's/-([0-9]+)-g/+\1.g/; s/-/~/g')/" -e "s/@ARCH@/$2/" \
		-e "s/@SIZE@/$(du -sk "$root" | cut -f1)/" deploy/debian/control >"$root/DEBIAN/control"
	dpkg-deb --root-owner-group -Zgzip --build "$root" "$work/out/regent_${version}_$2.deb" >/dev/null
}

for target in ${TARGETS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64}; do
	os=${target%/*} arch=${target#*/}
	name=regent_${version}_${os}_$arch
	echo "Building $name"
	copy_docs "$work/$name"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch "${GO:-go}" build -trimpath -ldflags "-s -w -X main.version=$version" -o "$work/$name/regent" ./cmd/regent
	tar -C "$work" --owner=0 --group=0 -czf "$work/out/$name.tar.gz" "$name"
	[ "$os" != linux ] || deb "$work/$name/regent" "$arch"
done

checksum=sha256sum
command -v $checksum >/dev/null || checksum="shasum -a 256"
(cd "$work/out" && $checksum regent_* >SHA256SUMS)
mv "$work"/out/* "$out"
ls -l "$out"
