#!/bin/sh
# Usage: scripts/need.sh COMMAND...
# A library goes by its Debian name, such as python3-redis, ruby-redis or php-redis.
# Installs the packages for whichever of the commands are missing, with apt or Homebrew, and says so
# first. With all of them present it does nothing and needs no root.
set -eu

have() {
	case $1 in
	# Debian's libraries are visible only to Debian's interpreters, which need not be first on the PATH.
	python3-*) /usr/bin/python3 -c "import ${1#python3-}" >/dev/null 2>&1 ;;
	ruby-*) /usr/bin/ruby -e "require '${1#ruby-}'" >/dev/null 2>&1 ;;
	php-*) /usr/bin/php --ri "${1#php-}" >/dev/null 2>&1 ;;
	# Debian keeps ip, nft, haproxy and nutcracker where only root's PATH looks.
	*) PATH="$PATH:/usr/sbin:/sbin" command -v "$1" >/dev/null 2>&1 ;;
	esac
}

apt_package() {
	case $1 in
	redis-benchmark) echo redis-tools ;;
	cc) echo gcc libc6-dev ;;
	dpkg-deb) echo dpkg ;;
	ip) echo iproute2 ;;
	node) echo nodejs ;;
	nft) echo nftables ;;
	nsenter | unshare) echo util-linux ;;
	php-*) echo php-cli "$1" ;;
	# Up to Debian 12 it is part of the server's package.
	promtool) if apt-cache show promtool 2>/dev/null | grep -q '^Package'; then echo promtool; else echo prometheus; fi ;;
	systemd-analyze) echo systemd ;;
	*) echo "$1" ;;
	esac
}

brew_package() {
	case $1 in
	redis-*) echo redis ;;
	dpkg-deb) echo dpkg ;;
	*) echo "$1" ;;
	esac
}

missing=
for command in "$@"; do
	have "$command" || missing="$missing $command"
done
[ -n "$missing" ] || exit 0

give_up() {
	echo "Missing:$missing. $1" >&2
	exit 1
}

packages() {
	for command in $missing; do "$1" "$command"; done | sort -u | xargs
}

if have apt-get; then
	sudo=
	if [ "$(id -u)" != 0 ]; then
		have sudo || give_up "As root, run: apt-get install $(packages apt_package)"
		sudo="sudo "
	fi
	echo "Missing:$missing. Running: ${sudo}apt-get install $(packages apt_package)"
	case $missing in
	*redis-server* | *haproxy* | *nutcracker* | *prom*) echo "A package may also start its own service. Regent's demo and tests do not use that." ;;
	esac
	# One unreachable source fails the update, though the others may well have the package.
	$sudo apt-get update -qq || true
	# shellcheck disable=SC2046 # The list is meant to split.
	$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $(packages apt_package)
elif have brew; then
	echo "Missing:$missing. Running: brew install $(packages brew_package)"
	# shellcheck disable=SC2046
	brew install $(packages brew_package)
else
	give_up "There is no apt or Homebrew here. Install with your package manager, then try again."
fi

for command in $missing; do
	have "$command" || give_up "The package is installed, but $command is not on the PATH."
done
