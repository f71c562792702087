# shellcheck shell=bash
# Sourced by the parts of tests/deploy/run, each of which is the first process in its own namespaces.
set -euo pipefail
(($$ == 1)) || { echo "This is a part of tests/deploy/run: run that." >&2 && exit 2; }
here=$(dirname "$(realpath "$0")")
# shellcheck disable=SC2034
deploy=$(realpath "$here/../../tools/deploy")

ip link set lo up
mount -t tmpfs scratch /dev/shm
export TMPDIR=/dev/shm
cd /dev/shm

# The output of a failed command may have been redirected to a log, so the logs are printed too.
exec 3>&2
fail() {
    echo "FAILED: $*" >&3
    tail -n 20 ./*.log >&3 || true
    exit 1
}
set -o errtrace
trap '((BASH_SUBSHELL > 0)) || fail "line $LINENO of $0: $BASH_COMMAND"' ERR

ask() { curl -q --silent --fail --noproxy '*' --max-time 30 "$@"; }

await() {
    local deadline=$((SECONDS + 60))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "gave up waiting for: $*"
        sleep 0.05
    done
}

# Starts one etcd member on 127.0.0.1:2379, with short timers so that it elects itself quickly.
start_etcd() {
    local client=http://127.0.0.1:2379 peer=http://127.0.0.1:2380
    ETCD_UNSUPPORTED_ARCH=arm64 etcd --data-dir etcd --heartbeat-interval 20 --election-timeout 200 \
        --listen-client-urls $client --advertise-client-urls $client --listen-peer-urls $peer \
        --initial-advertise-peer-urls $peer --initial-cluster default=$peer >etcd.out 2>&1 &
}
