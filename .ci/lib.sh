# What the scripts that act as a user of the modules share. Source it.
set -euo pipefail
shopt -s inherit_errexit
repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

root=github.com/pgidem/idempotency
shared=pgidem/internal/rpc
adapters=(idemgrpc idemconnect idemgin)
# The published modules beside the root. Each one's folder is also the prefix of its tags.
submodules=("$shared" "${adapters[@]/#/pgidem/}")

fail() { echo "$*" >&2; exit 1; }

shallow() { [ "$(git -C "$repo" rev-parse --is-shallow-repository)" = true ]; }

# skip_if_shallow ends the script without $1, which needs history. As in .ci/release, only CI must have that.
skip_if_shallow() {
	shallow || return 0
	[ -z "${CI:-}" ] || [ -n "${PGIDEM_LOCAL:-}" ] || fail "$1 cannot run in a shallow clone"
	echo "skipped in a shallow clone: $1" >&2
	exit 0
}

# newest prints the module $1, or else every module, as path@version from .ci/newest.txt.
newest() { awk -v path="${1:-}" '/^[^#]/ && (path == "" || path == $1) { print $1 "@" $2 }' "$repo/.ci/newest.txt"; }

# restore_tags gives $origin the tags of the releases in its history, which a clone may lack.
# A release is listed in .ci/release, and its modules require its own version.
restore_tags() {
	local commit version prefix
	for commit in $(grep -oE '[0-9a-f]{40}' "$repo/.ci/release"); do
		git -C "$origin" cat-file -e "$commit:$shared/go.mod" 2>/dev/null || continue
		version=$(git -C "$origin" show "$commit:$shared/go.mod" | sed -n "s|.*$root \(v[^ ]*\).*|\1|p")
		# The releases before the first tag have none.
		[[ $version != v0.0.0* ]] || continue
		for prefix in "" "${submodules[@]/%//}"; do
			git -C "$origin" cat-file -e "$commit:${prefix}go.mod" 2>/dev/null || continue
			[ -n "$(git -C "$origin" tag -l "$prefix$version")" ] || git -C "$origin" update-ref "refs/tags/$prefix$version" "$commit"
		done
	done
}

# publish makes the repository $origin, with the commit $1 as main and the tags in its history.
origin=$work/origin.git
publish() {
	local commit downloads proxy
	commit=$(git -C "$repo" rev-parse --verify "$1^{commit}")
	git init -q --bare -b main "$origin"
	git -C "$origin" fetch -q --update-shallow "$repo" "$commit:refs/heads/main"
	restore_tags

	downloads=$(go env GOMODCACHE)/cache/download
	proxy=$(go env GOPROXY)
	mkdir -p "$downloads/sumdb" "$work/mod/cache/download"
	ln -s "$downloads/sumdb" "$work/mod/cache/download"
	user_env=(
		GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0="url.file://$origin.insteadOf" GIT_CONFIG_VALUE_0="https://$root"
		GIT_ALLOW_PROTOCOL=file GONOPROXY=github.com/pgidem GONOSUMDB=github.com/pgidem GOWORK=off
		# Go keeps a version for ever, so made-up ones get a cache of their own. The real one
		# supplies the other modules, and -trimpath lets their builds be reused from a new folder.
		GOMODCACHE="$work/mod" GOPROXY="file://$downloads,${proxy%[,|]direct}"
		GOFLAGS="$(go env GOFLAGS) -modcacherw -trimpath"
	)
}

# user runs a command for which $origin stands in for the public repository.
user() { env "${user_env[@]}" "$@"; }

# resolve prints the version and the commit that Go finds for the query $1, or nothing.
resolve() { user go -C "$work" list -m -e -f '{{if not .Error}}{{.Version}} {{.Origin.Hash}}{{end}}' "$1"; }

# next_version prints a version above that of every tag in $origin.
next_version() {
	git -C "$origin" tag | sed -n 's|^\(.*/\)\{0,1\}v\([0-9]\)|\2|p' | sort -V | awk -F. '{ major = $1; minor = $2 } END { printf "v%d.%d.0\n", major, minor + 1 }'
}

# documented prints each go get command in the given files.
documented() { grep -ho 'go get [^`#]*' "$@" | sed 's/ *$//' | sort -u; }

# untagged prints the Go file $1 without the build tag that keeps it out of this repository's modules.
untagged() { sed '/^\/\/go:build ignore$/d' "$1"; }

# program copies the program $1 from integration/outside into the module here.
program() {
	mkdir "$1"
	untagged "$repo/integration/outside/$1/main.go" >"$1/main.go"
}

# service enters the new module $1, with the given programs.
service() {
	local name
	mkdir "$work/$1"
	cd "$work/$1"
	for name in "${@:2}"; do program "$name"; done
	user go mod init example.com/service
}

# has fails unless the module here has module $1 as of the commit $2 in $origin.
has() {
	local version found
	version=$(user go list -m -f '{{.Version}}' "$1")
	found=$(resolve "$1@$version")
	[ "${found#* }" = "$(git -C "$origin" rev-parse "$2^{commit}")" ] || fail "$PWD has $1 $version, and not $2"
}
