"""Plays a group call that moves onto an MBMS bearer and back, and prints what the handsets send and receive."""

import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from . import presence
from .line import Line
from .multicast import USAGE, Receiver, read_announcement
from .phone import Phone
from .radio import GRANTED_PARTY
from .sip import Sip
from .site import Site
from .waiting import until

PROFILE = Path(__file__).resolve().parents[1] / "profile.toml"
GROUP = "fireground"


def show(phone: Phone, arrow: str, plane: str, text: str) -> None:
    print(f"    {phone.name:<6}{arrow} {plane:<8}{text}")


def show_sip(phone: Phone, message: Sip) -> None:
    """Shows requests, and the answers to INVITEs. It hides a first try, which only fetches the digest challenge."""
    has_password = message.header("Authorization") or message.header("Proxy-Authorization")
    if message.status:
        shown = message.status == 200 and message.method == "INVITE"
    else:
        shown = message.kind != "ACK" and bool(message.received or has_password or message.kind == "BYE")
    if shown:
        name = "200 OK" if message.status else message.kind
        show(phone, "<-" if message.received else "->", "SIP", f"{name:<10}{subject(message)}".strip())


def subject(message: Sip) -> str:
    if message.kind == "MESSAGE" and message.received:
        bearer = read_announcement(message)
        host, port = bearer.control
        return f"announces TMGI {bearer.tmgi}, with its general purpose subchannel on {host}:{port}"
    if message.kind == "MESSAGE":
        status = "not listening" if "not-listening" in message.parts[USAGE] else "listening"
        return f"{status} to {'the call' if 'session-id' in message.parts[USAGE] else 'the bearer'}"
    if message.kind == "NOTIFY":
        [groups] = presence.read(message).tuples.values()
        return ", ".join(f"{status} to {group}" for group, status in groups.items()) or "no affiliations"
    if message.kind == "PUBLISH":
        return "affiliate to " + ", ".join(re.findall(r'group="sip:([^@]+)', message.body))
    if message.kind == "INVITE":
        group = message.info.get("mcptt-calling-group-id", message.info["mcptt-request-uri"])
        return f"{message.info['session-type']} call of {group}"
    return "its own affiliations" if message.kind == "SUBSCRIBE" else ""


def talk(site: Site, talker: Line, *listeners: Line, has_asked: bool = False) -> None:
    """Plays one talk burst, and shows by which way it reaches each listener."""
    if not has_asked:
        talker.radio.press()
        show(talker.phone, "->", "floor", "Floor Request")
    talker.radio.expect("Granted")
    show(talker.phone, "<-", "floor", "Floor Granted")
    for line in listeners:
        taken = line.radio.expect("Taken")
        show(line.phone, "<-", "bearer" if taken.on_bearer else "floor", f"Floor Taken by {taken.text(GRANTED_PARTY)}")
        line.radio.packets.update(unicast=0, bearer=0)
    copies_before = unicast_copies(site)
    speech = talker.radio.speak()
    show(talker.phone, "->", "RTP", f"{len(speech)} packets")
    for line in listeners:
        verdict = "the same" if line.radio.hear(len(speech)) == speech else "NOT the same"
        plane = "bearer" if line.radio.packets["bearer"] else "RTP"
        show(line.phone, "<-", plane, f"{len(speech)} packets, {verdict}")
    talker.radio.let_go()
    show(talker.phone, "->", "floor", "Floor Release")
    for line in (talker, *listeners):
        line.radio.expect("Idle")
    print(f"    The node sent {unicast_copies(site) - copies_before} packets of speech by unicast.")


def legs(site: Site) -> list[dict[str, Any]]:
    [call] = site.api("/calls")["items"]
    return list(site.api(f"/calls/{call['id']}/legs")["items"])


def unicast_copies(site: Site) -> int:
    return sum(leg["stats"]["media_packets_sent"] for leg in legs(site))


def await_legs_on_bearer(site: Site, count: int) -> None:
    until(f"{count} legs on the bearer", lambda: sum(leg["path"] == "bearer" for leg in legs(site)) == count)


def play(site: Site) -> None:
    site.on_message = show_sip
    print("\n1. Three handsets register, and the controller announces its MBMS bearer to each.")
    alice, bob, carol = (Receiver(site[name]) for name in ("alice", "bob", "carol"))

    print(f"\n2. Bob and Carol affiliate to {GROUP}. The profile has done that for Alice.")
    for member in (bob, carol):
        subscription = presence.subscribe(member.phone)
        presence.notified(subscription)
        presence.affiliate(member.phone, GROUP)
        presence.notified(subscription)

    print("\n3. Alice calls the group. Her INVITE asks for the floor, and she is heard by unicast.")
    call = alice.phone.call(GROUP)
    at_bob = bob.phone.incoming().answer()
    call.expect(200)
    at_carol = carol.phone.incoming().answer()
    talk(site, call, at_bob, at_carol, has_asked=True)

    print("\n4. Bob and Carol come into the bearer's area. Two listeners are enough, so the call is mapped.")
    bob.listen()
    carol.listen()
    for member, line in ((bob, at_bob), (carol, at_carol)):
        host, port = member.tune(line, GROUP)
        show(member.phone, "<-", "bearer", f"Map Group To Bearer: {GROUP} is on {host}:{port}")
        member.report_call(line)
    await_legs_on_bearer(site, 2)

    print("\n5. Alice talks again. The node sends each packet once, on the bearer.")
    talk(site, call, at_bob, at_carol)

    print("\n6. Carol leaves the area, and has unicast at once. One listener is too few, so Bob soon follows.")
    carol.lose()
    bob.expect("Paging", GROUP)
    show(bob.phone, "<-", "bearer", f"Application Paging for {GROUP}")
    at_bob.radio.expect("Unmap")
    show(bob.phone, "<-", "bearer", "Unmap Group To Bearer")
    talk(site, call, at_bob, at_carol)

    print("\n7. Alice and Bob hang up, which ends the call.")
    call.hang_up()
    at_bob.hang_up()
    at_carol.expect("BYE")
    print(f"\nLegs left on the node: {site.api('/node')['legs']}.")


def main() -> None:
    print(f"Starting a node, Kamailio and the controller with {PROFILE}.\n-> is sent by a handset, and <- is received.")
    with tempfile.TemporaryDirectory() as directory:
        site = Site(PROFILE, Path(directory), "30000-30099")
        try:
            site.await_ready()
            play(site)
        except KeyboardInterrupt:
            sys.exit("Interrupted.")
        finally:
            site.on_message = lambda _phone, _message: None
            site.stop()


if __name__ == "__main__":
    main()
