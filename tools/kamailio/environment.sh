# shellcheck shell=bash
# Sourced by the scripts beside it.

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=$here/../../target/controller-venv
python=$venv/bin/python
export PYTHONPATH=$here PYTHONPYCACHEPREFIX=$venv/pycache

# Installs a requirements file into the venv, unless that version of it is already installed.
install_python() {
    cmp -s "$here/$1" "$venv/$1" && return
    echo "Installing $1 into target/controller-venv" >&2
    [[ -x $venv/bin/pip ]] || /usr/bin/python3 -m venv "$venv"
    "$python" -m pip install --quiet --disable-pip-version-check --no-compile -r "$here/$1"
    cp "$here/$1" "$venv/$1"
}

# Runs a command in a network namespace that has only loopback.
isolated() {
    local enter=(unshare --net)
    if ((EUID != 0)); then
        enter+=(--map-root-user)
        "${enter[@]}" true 2>/dev/null ||
            enter=(sudo env "PYTHONPATH=$here" PYTHONDONTWRITEBYTECODE=1 "FLOORPLANE=${FLOORPLANE:-}" unshare --net)
    fi
    PATH=$PATH:/usr/sbin:/sbin "${enter[@]}" bash -c 'ip link set lo up && exec "$@"' - "$@"
}

install_debian() {
    # shellcheck source=tests/apt.sh
    source "$here/../../tests/apt.sh"
    install_missing 'python3-venv=/usr/bin/python3 -c "import ensurepip"' "$@"
}

# Installs what the demo and the tests both need.
install_harness() {
    install_debian \
        'iproute2=command -v ip' \
        'kamailio=command -v kamailio' \
        'kamailio-python3-modules=ls /usr/lib*/{.,*}/kamailio/modules/app_python3.so | grep .' \
        'kamailio-tls-modules=ls /usr/lib*/{.,*}/kamailio/modules/tls.so | grep .' \
        'nftables=command -v nft' \
        'openssl=command -v openssl'
    install_python requirements.txt
}
