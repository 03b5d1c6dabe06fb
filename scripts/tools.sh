# Builds a cargo subcommand into the cache, once. Sourced by the other scripts.
# shellcheck shell=bash

# need_cargo_tool CRATE VERSION
need_cargo_tool() {
  local root=${TOWER_KEYCLOAK_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/tower-keycloak}/$1-$2
  PATH=$root/bin:$PATH
  [ -x "$root/bin/$1" ] && return
  echo "building $1 $2, which takes some minutes, once" >&2
  # Unoptimised, it builds in far less time.
  CARGO_PROFILE_DEV_DEBUG=false cargo install -q --locked --debug --root "$root" --version "$2" "$1"
}
