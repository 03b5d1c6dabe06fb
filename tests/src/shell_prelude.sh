# Comes before each script that a test runs. See shell.rs.
# shellcheck shell=bash

[ ! -f "$SHELL_STATE/variables" ] || source "$SHELL_STATE/variables"
trap '{ export -p; declare -f; } >"$SHELL_STATE/variables"' EXIT
# Every variable is then exported, and so kept for the next script.
set -a

cargo() {
  local arguments=()
  for argument; do [[ $argument == -q || $argument == -- ]] || arguments+=("$argument"); done
  set -- "${arguments[@]}"
  [ "$1 $2" = "run -p" ] || { echo "tests cannot run: cargo $*"; return 1; }
  if [ "$3" = tower-keycloak-cli ]; then tower-keycloak "${@:4}"; else start_service "${@:3}"; fi
}

# Returns once the service listens, or has ended.
start_service() {
  local pid_file=$SHELL_STATE/pid-${LISTEN:-} banner=$SHELL_STATE/banner pid
  if [ $# = 1 ] && [ -f "$pid_file" ]; then
    kill "$(<"$pid_file")" 2>/dev/null || true
    while (: <"/dev/tcp/${LISTEN/://}") 2>/dev/null; do sleep 0.05; done
  fi
  : >"$banner"
  "$@" >>"$banner" 2>>"$SHELL_STATE/log" &
  pid=$!
  until grep -q '^listening on ' "$banner"; do
    kill -0 "$pid" 2>/dev/null || { cat "$banner"; wait "$pid"; return; }
    sleep 0.05
  done
  echo "$pid" >"$pid_file"
}
