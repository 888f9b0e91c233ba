#!/bin/sh
# Usage: scripts/released.sh DIR
# Unpacks the source of the last release into DIR, from the repository's history.
set -eu

# The release that this tree must stay compatible with. It has neither the stamp nor the in-sync set.
commit=bdd2be4501b74d050269dce3a44ed63144382a8c

root=$(dirname "$0")/..
if ! git -C "$root" cat-file -e "$commit^{commit}" 2>/dev/null; then
	if [ "$(git -C "$root" rev-parse --is-shallow-repository 2>/dev/null)" = true ]; then
		echo "This clone is shallow and lacks the released commit $commit. Run: git fetch --unshallow" >&2
	else
		echo "The released commit $commit is not here. Install git, and work in a clone with the whole history." >&2
	fi
	exit 1
fi

archive=$(mktemp)
trap 'rm -f "$archive"' EXIT
git -C "$root" archive "$commit" >"$archive"
mkdir -p "$1"
tar -xf "$archive" -C "$1"
