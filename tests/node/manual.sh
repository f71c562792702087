# shellcheck shell=bash
# Sets up the host that the manual's examples assume. manual.rs sources it in namespaces of its own.
# shellcheck disable=SC2034,SC2317

export PATH=$PATH:/usr/sbin:/sbin
api=http://127.0.0.1:8380/v1
ip link set lo up
for directory in /var/lib /var/spool /etc; do
    mkdir -p "layers$directory"
    mount -t tmpfs layer "layers$directory"
    mkdir "layers$directory"/{upper,work}
    mount -t overlay overlay -o "lowerdir=$directory,upperdir=layers$directory/upper,workdir=layers$directory/work" "$directory"
done
mkdir -p /etc/floorplane

curl() { command curl -q --silent --show-error --fail-with-body --noproxy '*' "$@"; }
cargo() { floorplane "${@:4}"; }

serve() {
    local log
    log=$(mktemp -p .)
    "$BINARY" serve --workers 1 "$@" 2>"$log" &
    node=$!
    until grep -q ' ready ' "$log"; do
        kill -0 "$node" || { cat "$log" >&2 && return 1; }
        sleep 0.05
    done
}

# Runs a command of the manual. A node is started in the background, and a load run is shortened.
floorplane() {
    local words=" ${*:2} "
    case $1 in
    serve)
        if [[ -n ${node:-} && $words != *--take-over* ]]; then kill "$node" && wait "$node"; fi
        serve "${@:2}"
        ;;
    load)
        read -ra words <<<"${words/--duration 30s/}"
        "$BINARY" load --duration 500ms "${words[@]}"
        ;;
    *) "$BINARY" "$@" ;;
    esac
}

prepare() {
    case $1 in
    README.md) serve ;;
    docs/operations.md) ;;
    docs/load.md)
        echo secret >token
        ip address add 10.0.0.5 dev lo
        serve --http 10.0.0.5:8380 --media-ip 10.0.0.5 --token-file token
        # Here the generator and the node share a host, so the manual's command for a route between them is skipped.
        ip() { [[ $* == *via* ]] || command ip "$@"; }
        ;;
    docs/trees.md)
        for address in 10.0.0.5 10.0.1.5; do ip address add "$address" dev lo; done
        serve --media-ip 10.0.0.5
        serve --media-ip 10.0.1.5 --http 127.0.0.1:8381
        root=$api city=http://127.0.0.1:8381/v1
        for call in "$root"/calls/{county,fire,police} "$city/calls/fireground"; do curl -X PUT "$call"; done
        ;;
    *)
        printf '%s\r\n' v=0 'o=- 1 1 IN IP4 127.0.0.1' s=- 'c=IN IP4 127.0.0.1' 't=0 0' 'm=audio 4100 RTP/AVP 99' \
            'a=rtpmap:99 AMR-WB/16000' 'm=application 4102 udp MCPTT' >offer.sdp
        serve
        eval "$FIRST_CALL"
        ;;
    esac
}
