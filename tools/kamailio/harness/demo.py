"""Plays a call that is forwarded and then transferred, and prints what the handsets send and receive."""

import sys
import tempfile
from pathlib import Path

from .line import Line
from .phone import Phone
from .radio import GRANTED_PARTY
from .sip import Sip
from .site import Site

PROFILE = Path(__file__).resolve().parents[1] / "profile.toml"
SHOWN_HEADERS = ("History-Info", "Warning", "Refer-To", "Referred-By", "Reason")


def show(phone: Phone, arrow: str, plane: str, text: str) -> None:
    print(f"    {phone.name:<6}{arrow} {plane:<6}{text}")


def show_sip(phone: Phone, message: Sip) -> None:
    # Hide the first try of an INVITE, which only fetches the authentication challenge.
    challenged = message.kind == "INVITE" and not message.received and not message.header("Proxy-Authorization")
    if challenged or message.kind in ("100", "407", "ACK"):
        return
    text = message.text.partition("\r\n")[0].replace("SIP/2.0", "").strip()
    if not message.kind.isdigit() and (message.received or message.kind != "INVITE"):
        text = f"{message.kind} {message.body.strip() if message.kind == 'NOTIFY' else ''}"
    show(phone, "<-" if message.received else "->", "SIP", text.strip())
    for name in SHOWN_HEADERS:
        if value := message.header(name):
            print(f"{'':21}{name}: {value}")


def talk(talker: Line, listener: Line) -> None:
    talker.radio.expect("Granted")
    show(talker.phone, "<-", "floor", "Floor Granted")
    show(listener.phone, "<-", "floor", f"Floor Taken by {listener.radio.expect('Taken').text(GRANTED_PARTY)}")
    speech = talker.radio.speak()
    show(talker.phone, "->", "RTP", f"{len(speech)} packets")
    heard = listener.radio.hear(len(speech))
    show(listener.phone, "<-", "RTP", f"{len(heard)} packets, {'the same' if heard == speech else 'NOT the same'}")
    talker.radio.let_go()
    show(talker.phone, "->", "floor", "Floor Release")
    for line in (talker, listener):
        line.radio.expect("Idle")
        show(line.phone, "<-", "floor", "Floor Idle")


def play(site: Site) -> None:
    site.options = {"plain": True, "floor_line": True}
    alice, _, carol, dave = (site[name] for name in ("alice", "bob", "carol", "dave"))
    site.on_message = show_sip

    print("\n1. Alice calls Bob, who forwards all his calls to Carol.")
    first = alice.call("bob")
    first.expect(181)
    at_carol = carol.incoming()
    at_carol.ring()
    first.expect(180)
    at_carol.answer()
    first.expect(200)

    print("\n2. Her INVITE asked for the floor, so she talks first. Then Carol replies.")
    talk(first, at_carol)
    at_carol.radio.press()
    show(carol, "->", "floor", "Floor Request")
    talk(at_carol, first)

    print("\n3. Carol transfers her to the commander, a functional alias that Dave has active.")
    at_carol.refer("commander")
    at_carol.expect("NOTIFY")
    refer = first.expect("REFER")
    target = refer.header("Refer-To").strip("<>").removeprefix("sip:")
    second = alice.call(target, headers={"Referred-By": refer.header("Referred-By")})
    at_dave = dave.incoming().answer()
    second.expect(200)
    at_carol.expect("NOTIFY")
    at_carol.hang_up()
    first.expect("BYE")

    print("\n4. Alice talks to Dave, and hangs up.")
    talk(second, at_dave)
    second.hang_up()
    at_dave.expect("BYE")
    print(f"\nCarol got {len(at_carol.radio.take()[1])} packets of that. Legs left: {site.api('/node')['legs']}.")


def main() -> None:
    print(f"Starting a node, Kamailio and the controller with {PROFILE}.\n-> is sent by a handset, and <- is received.")
    with tempfile.TemporaryDirectory() as directory:
        site = Site(PROFILE, Path(directory), "30000-30099")
        try:
            site.await_ready()
            play(site)
            site.on_message = lambda _phone, _message: None
        except KeyboardInterrupt:
            sys.exit("Interrupted.")
        finally:
            site.stop()


if __name__ == "__main__":
    main()
