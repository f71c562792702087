# shellcheck shell=bash
# Makes a shell in which the commands of "Connect a phone" run as they are written. terminal.rs sources it in
# namespaces of its own, with HOME set to an empty directory.
# shellcheck disable=SC2317

# baresip takes the home directory from the user database.
echo "root:x:0:0::$HOME:/bin/sh" >~/passwd
mount --bind ~/passwd /etc/passwd
export LOGNAME=root

floorplane() { "$BINARY" "$@"; }
curl() { command curl -q --silent --show-error --fail-with-body --noproxy '*' "$@"; }

# Nothing is installed or stopped here. A package must be one that tests/judges installs.
sudo() { [[ $1 == systemctl ]] || grep -q "'$3=" "$CHECKOUT/tests/judges"; }

# There is no sound card, so baresip reads its microphone from a file, and writes what it hears to another.
baresip() {
    if [[ -e ~/.baresip/config ]]; then
        sed -i -E -e "s|^audio_source.*|audio_source aufile,$HOME/microphone.wav|" \
            -e 's|^(audio_player\|audio_alert).*|\1 aubridge,\1|' \
            -e 's|^module\s+alsa.so|module aufile.so\nmodule aubridge.so\nmodule sndfile.so|' ~/.baresip/config
    fi
    (cd && stdbuf -o0 baresip "$@")
}
