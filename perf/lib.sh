# shellcheck shell=bash
# What the measurements in this directory share. They run the release build, or what BINARIES names, as root in
# namespaces of their own. Servers get addresses, and otherwise default flags unless a table says so.

if [[ -z ${BINARIES:-} ]]; then
  cd "$(dirname "$0")" && cargo build --release --locked || exit
  BINARIES=$(cd .. && realpath "${CARGO_TARGET_DIR:-target}/release")
  cd "$OLDPWD" || exit
fi
# shellcheck source=ci/lib.sh
source "$(dirname "$0")/../ci/lib.sh"

declare -A nfs_port=([a]=3001 [b]=3002 [c]=3003) http_port=([a]=8001 [b]=8002 [c]=8003)
members=()
server_flags=()
missed=0
definitions='def places(n): . * pow(10; n) | round / pow(10; n);
  def median: sort | if length == 0 then null else (.[length / 2 | floor] + .[(length - 1) / 2 | floor]) / 2 end;'

calculate() {
  jq -nr "$definitions $1"
}

# median VALUE...
median() {
  calculate "[$(IFS=,; echo "$*")] | median"
}

# table NAME TITLE COLUMN...: begins the table that `finish` puts in perf/results/NAME.md.
table() {
  table_file=perf/results/$1.md
  ticks_before=$(ticks)
  printf '# %s\n' "$2" | tee "$scratch/table"
  columns "${@:3}"
}

# The processors' time so far, by kind, as JSON.
ticks() {
  head -n 1 /proc/stat | jq -Rc '[splits(" +")][1:9] | map(tonumber)'
}

columns() {
  note
  row "$@"
  row "${@/*/---}"
}

row() {
  note "|$(printf ' %s |' "$@")"
}

note() {
  echo "$*" | tee -a "$scratch/table"
}

# judged CONDITION CELL...: a row that ends with whether the jq condition holds.
judged() {
  if [[ $(calculate "$1") == true ]]; then
    row "${@:2}" met
  else
    row "${@:2}" '**missed**'
    missed=$((missed + 1))
  fi
}

finish() {
  note
  note "Made by \`perf/${suite##*/}\` on $(nproc) cores of $(sed -n '/^model name/{s/.*: //p;q}' /proc/cpuinfo)," \
    "Linux $(uname -r | cut -d - -f 1). The hypervisor took" \
    "$(calculate "[$(ticks), $ticks_before] | transpose | map(.[0] - .[1]) | .[7] / add * 100 | places(1)")% of their time."
  cp "$scratch/table" "$table_file"
  echo
}

conclude() {
  ((missed == 0)) || echo "targets missed: $missed" >&2
  trap - EXIT ERR
  exit $((missed > 0))
}

launch() {
  start "$1" --listen "127.0.0.1:${nfs_port[$1]}" --http "127.0.0.1:${http_port[$1]}" --name "$1" "${server_flags[@]}"
}

# cluster lone|2+1|3 FLAG...: new servers, in service. In a group, `c` is the witness or the third copy.
cluster() {
  local name third=--member
  members=(a)
  server_flags=("${@:2}")
  if [[ $1 != lone ]]; then
    [[ $1 == 3 ]] || third=--witness
    [[ -e $scratch/key ]] || echo-ctl keygen "$scratch/key" >/dev/null 2>&1
    members=(a b c)
    server_flags+=(--key-file "$scratch/key" --member "a=127.0.0.1:7001,b=127.0.0.1:7002" "$third" c=127.0.0.1:7003)
  fi
  for name in "${members[@]}"; do launch "$name"; done
  settle
}

settle() {
  local name
  for name in "${members[@]}"; do wait_until "$name to be healthy" box_is "$name" '.healthy and .writable'; done
}

disband() {
  local name
  for name in "${members[@]}"; do crash "$name"; done 2>/dev/null
  for name in "${members[@]}"; do rm -rf "${scratch:?}/$name"; done
}

# on_sparse_device SIZE: formats a box on $device, a loop device over a sparse file.
on_sparse_device() {
  truncate -s "$1" "$scratch/sparse"
  device=$(losetup --find --show --direct-io=on "$scratch/sparse")
  # Detaching a device that is open takes effect once it is closed, so it ends with this script, however that ends.
  exec {holder}<"$device"
  losetup --detach "$device"
  echo-ctl format "$device" >/dev/null
}

release_device() {
  exec {holder}<&-
  rm "$scratch/sparse"
}

# field NAME FILTER: of the box, in that member's status.
field() {
  echo-ctl --data "$scratch/$1" status --json | jq -r ".boxes[0] | $2"
}

# Sets `counter` from a member's /status without starting a process, so it can be done every few milliseconds.
declare -A counter
# shellcheck disable=SC2034
read_counters() {
  local socket page name
  exec {socket}<>"/dev/tcp/127.0.0.1/${http_port[$1]}"
  printf 'GET /status HTTP/1.1\r\nHost: echo\r\n\r\n' >&"$socket"
  read -r -d '' page <&"$socket" || true
  exec {socket}>&-
  for name in transactions flushes bytes_logged bytes_streamed checkpoints pages_cleaned; do
    [[ $page =~ \"$name\":\ *([0-9]+) ]] || fail "the status of $1 has no $name"
    counter[$name]=${BASH_REMATCH[1]}
  done
}

# memory NAME VmRSS|VmHWM: in MiB.
memory() {
  awk -v key="$2:" '$1 == key { print int($2 / 1024) }' "/proc/${process[$1]}/status"
}

# cpu_seconds PROCESS...: user and system time so far.
cpu_seconds() {
  local id
  for id; do cat "/proc/$id/stat"; done | awk -v rate="$(getconf CLK_TCK)" '{ sum += $14 + $15 } END { print sum / rate }'
}

# bench NAME ARGUMENT...: runs echo-bench against that member. `result FILTER` then reads its first phase.
bench() {
  echo-bench "127.0.0.1:${nfs_port[$1]}" "${@:2}" --json "$scratch/bench.json" >"$scratch/bench.log" 2>&1
}

result() {
  jq -r ".phases[0] | $1" "$scratch/bench.json"
}

# begin_load NAME WORKLOAD ARGUMENT...: starts echo-bench as process $load, and returns once it is measuring.
begin_load() {
  : >"$scratch/bench.log"
  echo-bench "127.0.0.1:${nfs_port[$1]}" "${@:2}" --json "$scratch/bench.json" >>"$scratch/bench.log" 2>&1 &
  load=$!
  until grep -qx "phase: $2" "$scratch/bench.log"; do
    kill -0 "$load" || fail "echo-bench has exited"
    sleep 0.02
  done
}

# The load still checks all that it wrote.
end_load() {
  kill -TERM "$load"
  kill -CONT "$load"
  wait "$load"
}
