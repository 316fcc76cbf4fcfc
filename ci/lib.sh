# shellcheck shell=bash
# What the suites in this directory share. Sourcing it moves to the top of the checkout.

set -euo pipefail
shopt -s inherit_errexit
suite=$(realpath "$0")
cd "$(dirname "$suite")/.." || exit

tools=${XDG_CACHE_HOME:-$HOME/.cache}/echo-tools
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
binaries=$(realpath -m "${BINARIES:-$target/debug}")
PATH=$binaries:$tools/bin:$PATH:/usr/sbin:/sbin
export LC_ALL=C
unset "${!ECHO_@}"

# The two ends of the link that `link_guest` makes.
host_address=192.0.2.1
guest_address=192.0.2.2

# The process of each server, by name.
declare -A process
# A command to run at the end of an isolated suite.
cleanup=

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

passed() {
  echo "ok: $*"
}

# Runs the calling suite again, with the arguments given, in network, mount and process namespaces of its own. Its
# ports, mounts and processes therefore meet nobody else's, and end with it. $scratch is its directory.
isolate() {
  if ((BASHPID == 1)); then
    trap 'status=$?; ((status == 0)) || show_logs; $cleanup' EXIT
    set -E
    trap 'echo "FAILED: ${BASH_SOURCE[0]} line $LINENO: $BASH_COMMAND" >&2' ERR
    ip link set lo up
    mount -t tmpfs -o mode=755 tmpfs /run
    return
  fi
  ((EUID == 0)) || fail "$suite needs root"
  [[ -x $binaries/echo-server ]] || fail "there is no echo-server in $binaries. Run \`cargo build\`, or set BINARIES"
  # /tmp may be in memory, and boxes belong on a disk.
  scratch=$(mktemp -d -p /var/tmp echo-test.XXXXXX)
  export scratch
  chmod 755 "$scratch"
  trap 'rm -rf "$scratch"' EXIT
  BINARIES=$binaries unshare --net --mount --pid --fork --kill-child --mount-proc "$suite" "$@"
  exit
}

show_logs() {
  find "$scratch" -maxdepth 1 -name '*.log' -exec tail -v -n 40 {} + >&2
}

# wait_until WHAT COMMAND...: the limit only turns a hang into a failure.
wait_until() {
  local what=$1 deadline=$((SECONDS + 120))
  shift
  until "$@"; do
    ((SECONDS < deadline)) || fail "gave up waiting for $what"
    sleep 0.1
  done
}

# equal WHAT FOUND EXPECTED
equal() {
  [[ $2 == "$3" ]] || fail "$1: expected '$3', found '$2'"
}

# says TEXT COMMAND...: the command succeeds and prints a line that matches the extended regular expression.
says() {
  local text=$1 output
  shift
  output=$(timeout 60 "$@" 2>&1) || fail "$*: $output"
  grep -Eq -- "$text" <<<"$output" || fail "$* did not say '$text': $output"
}

# refuses REASON COMMAND...: the command exits with a failure of its own, not by a signal, and gives the reason.
refuses() {
  local reason=$1 output status=0
  shift
  output=$(timeout 60 "$@" 2>&1) || status=$?
  ((status > 0 && (status < 124 || status > 192))) || fail "$* exited with $status: $output"
  [[ $output == *"$reason"* ]] || fail "$* did not say '$reason': $output"
}

# start NAME FLAG...: a server with the data directory $scratch/NAME, in the network namespace $netns if that is set.
start() {
  local name=$1
  shift
  ${netns:+ip netns exec "$netns"} echo-server --data "$scratch/$name" "$@" 2>>"$scratch/$name.log" &
  process[$name]=$!
}

# box_is NAME FILTER: the jq filter holds for the first box in that server's status.
box_is() {
  kill -0 "${process[$1]}" || fail "$1 has exited"
  [[ $(echo-ctl --data "$scratch/$1" status --json 2>/dev/null | jq ".boxes[0] | $2") == true ]]
}

# Whether the group of a, b and w is healthy. Sets $primary and $backup, which must agree that they are.
settle() {
  box_is w '.role == "witness" and .healthy' || return
  primary=$(echo-ctl --data "$scratch/w" status --json 2>/dev/null | jq -r '.boxes[0].primary') || return
  [[ $primary == [ab] ]] || return
  backup=$(tr ab ba <<<"$primary")
  box_is "$primary" '.role == "primary" and .healthy' && box_is "$backup" '.role == "backup" and .healthy'
}

# serve NAME FLAG...: starts a lone server, and waits for it.
serve() {
  start "$@"
  wait_until "$1 to serve" box_is "$1" .in_service
}

stop() {
  kill -TERM "${process[$1]}"
  wait "${process[$1]}" || fail "$1 did not stop cleanly"
}

crash() {
  kill -KILL "${process[$1]}"
  wait "${process[$1]}" 2>/dev/null || equal "the exit status of $1" $? 137
}

# checked FILE FILTER: prints a field of the report on a box, which must be sound.
checked() {
  local report
  report=$(echo-ctl check --json "$1") || fail "$1 is not sound: $report"
  jq -er "$2" <<<"$report"
}

# url PATH: for libnfs, of a server on the default address.
url() {
  echo "nfs://127.0.0.1$1?nfsport=2049&mountport=2049"
}

# noise SEED BYTES: the same incompressible bytes every time.
noise() {
  head -c "$2" /dev/zero | openssl enc -aes-128-ctr -K "$(printf %032x "$1")" -iv "$(printf %032x 0)"
}

# Makes the link on which `guest` runs. Servers listen on $host_address.
link_guest() {
  ip tuntap add guest mode tap
  ip address add $host_address/24 dev guest
  ip link set guest up
}

# guest SCRIPT ARGUMENT...: runs ci/guest/SCRIPT on a Linux kernel with the NFS client.
guest() {
  tools/linux-client --tap guest $guest_address/24 --seconds 900 "ci/guest/$1" "${@:2}"
}

# mount_options NAME VERSION: for NFSv3, those that the server tells its users to give.
mount_options() {
  case $2 in
    3) grep -m 1 -oP 'mount -t nfs -o \Kvers=3\S+' "$scratch/$1.log" ;;
    *) echo "vers=$2" ;;
  esac
}

# make_tree DIRECTORY: this project's sources, and the kinds of file that they lack.
make_tree() {
  local size
  mkdir "$1" "$1/odd" "$1/odd/empty" "$1/many"
  cp -r src/server "$1/src"
  for size in 0 1 100 4095 4096 4097 65537 1048576 3000001; do
    noise $size $size >"$1/odd/$size"
  done
  noise 1 5000 | dd of="$1/odd/sparse" bs=4096 seek=300 status=none
  touch "$1/odd/two words" "$1/odd/"$'not \xff UTF-8' "$1/odd/"{Case,case} "$1/odd/$(printf %0255d 0)" "$1/many/"{1..150}
  chmod 444 "$1/odd/100"
  chown 1234:5678 "$1/odd/4097"
  chmod 6755 "$1/odd/4097"
  ln "$1/odd/4096" "$1/odd/hard link"
  ln -s ../src "$1/odd/short link"
  ln -s "$(printf %0200d/ 1 2 3 4)" "$1/odd/long link"
}

# make_link BRIDGE PREFIX [MTU]: joins the hosts a, b and w, which it makes if need be, at PREFIX.11 to PREFIX.13. This
# host is at PREFIX.1. On each host the interface is called BRIDGE, and its port here is BRIDGE-HOST.
make_link() {
  local bridge=$1 prefix=$2 mtu=${3:-1500} name number=11
  ip link add "$bridge" mtu "$mtu" up type bridge
  ip address add "$prefix.1/24" dev "$bridge"
  for name in a b w; do
    [[ -e /run/netns/$name ]] || ip netns add $name
    ip link add "$bridge-$name" mtu "$mtu" master "$bridge" up type veth peer name "$bridge" mtu "$mtu" netns $name
    ip -n $name address add "$prefix.$((number++))/24" dev "$bridge"
    ip -n $name link set lo up
    ip -n $name link set "$bridge" up
  done
}

# Puts the link on which `guest` runs on the bridge `lan`.
bridge_guest() {
  ip tuntap add guest mode tap
  ip link set guest master lan up
}

# start_copying SERVER OPTIONS TREE: a Linux client copies the tree there, again and again.
start_copying() {
  : >"$scratch/client.log"
  guest copy "$@" >>"$scratch/client.log" 2>&1 &
  copier=$!
}

files_copied() {
  grep -c -- ' -> ' "$scratch/client.log" || true
}

has_copied() {
  kill -0 "$copier" || fail "the client has ended"
  (($(files_copied) >= $1))
}

copy_goes_on() {
  wait_until "the copy to go on" has_copied $(($(files_copied) + 100))
}

# finish_copying SERVER: the client compares every copy with the original.
finish_copying() {
  nfs-cp /etc/hostname "nfs://$1/echo/finish?nfsport=2049&mountport=2049" >/dev/null
  wait "$copier" || fail "the client saw an error"
  passed "the client saw no error, and $(tail -n 1 "$scratch/client.log")"
}
