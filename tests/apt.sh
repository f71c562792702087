# shellcheck shell=bash
# Sourced by the scripts that need programs from Debian or Ubuntu.

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Arguments are PACKAGE=PROBE, where the probe is a command that succeeds if the package is not needed.
install_missing() {
    local entry missing=()
    for entry in "$@"; do
        PATH=$PATH:/usr/sbin:/sbin bash -c "${entry#*=}" >/dev/null 2>&1 || missing+=("${entry%%=*}")
    done
    ((${#missing[@]} > 0)) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "There is no apt-get here. Install what Debian calls: ${missing[*]}" >&2
        return 1
    fi

    echo "Installing ${missing[*]}" >&2
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
    as_root "${apt[@]}" update
    # Some of the packages are servers; promtool, for one, comes with Prometheus. While this policy file exists,
    # installing a package does not start its service.
    local policy=/usr/sbin/policy-rc.d server new_servers=()
    for server in prometheus kamailio etcd keepalived rtpengine-daemon; do
        if [[ " ${missing[*]} " =~ \ $server(-server)?\  ]] && ! PATH=$PATH:/usr/sbin command -v "${server%-daemon}" >/dev/null; then
            new_servers+=("$server")
        fi
    done
    (
        if [[ ! -e $policy ]]; then
            trap 'as_root rm -f "$policy"' EXIT
            printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin "$policy"
        fi
        as_root "${apt[@]}" install --yes --no-install-recommends "${missing[@]}"
    )
    # The newly installed servers must not start at the next boot either.
    command -v systemctl >/dev/null || return 0
    for server in "${new_servers[@]}"; do
        as_root systemctl --quiet disable "$server.service" || echo "$server.service may start at boot." >&2
    done
}

# Takes a Debian release and a directory, and sets the array `apt` to options with which apt sees only that release.
# apt keeps its lists in the directory, so the machine's sources and packages stay as they are. DEBIAN_MIRROR names
# another archive than the one that the machine uses.
use_debian_release() {
    local suite=$1 state=$2 keyring=/usr/share/keyrings/debian-archive-keyring.gpg mirror
    install_missing "debian-archive-keyring=test -e $keyring"
    # shellcheck disable=SC2016
    mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
    apt=(-o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=- -o "Dir::State::Lists=$state/lists"
        -o Dir::State::status=/dev/null -o "Dir::Cache=$state" -o "APT::Sandbox::User=$(id -un)")
    mkdir -p "$state/lists/partial"
    echo "deb [signed-by=$keyring target=Packages] ${mirror:-http://deb.debian.org/debian} $suite main" >"$state/sources.list"
    apt-get "${apt[@]}" -qq --error-on=any update
}

# Newer Debian releases have promtool in a package of its own.
promtool_package() {
    if apt-cache show promtool 2>/dev/null | grep -x 'Package: promtool' >/dev/null; then echo promtool; else echo prometheus; fi
}
