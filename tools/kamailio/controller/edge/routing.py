"""Kamailio's script (KEMI), which relays between the services and their peers: clients and partners.

A peer can reach only the services, and only with an identity that this script has asserted. The services reach a peer
only at an address from which it has sent, or at a partner's.
"""

import json
import os
import re
from pathlib import Path

import KSR

from controller.edge import current, digest
from controller.edge.current import Flow, add_header, refuse, text
from controller.edge.settings import ENVIRONMENT_VARIABLE, Settings
from controller.sip.message import IN_DIALOG

MAX_MESSAGE_BYTES = 59000
"""With the headers that we add, a message must fit in the 60,000 bytes that the services read."""
CONNECTION_S = 3700
"""How long a connection may be idle once it has given a password. This is more than the longest registration."""
USUAL_CHECKS, LENGTH_CHECK, ALL_URIS = 17895, 128, 7
IDENTITY, FLOW, NAT = "P-Asserted-Identity", "X-Flow", "X-Nat"
MAKES_DIALOG = ("INVITE", "SUBSCRIBE", "REFER", "NOTIFY")
SETS_TARGET = (*MAKES_DIALOG, "UPDATE")
PARTNERS_USER = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def mod_init() -> "Edge":
    return Edge(Settings(**json.loads(Path(os.environ[ENVIRONMENT_VARIABLE]).read_bytes())))


class Edge:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._services = Flow.parse(settings.services)
        self._partners = {Flow.parse(address): domain for domain, address in settings.partners.items()}

    def child_init(self, _rank: int) -> int:
        return 0

    def ksr_request_route(self, _message: object) -> int:
        sender = current.source()
        method = text("$rm")
        if sender != self._services and not _is_well_formed():
            return 1
        if KSR.maxfwd.process_maxfwd(70) < 0:
            refuse(483, "Too Many Hops", "Max-Forwards has run out")
        elif method == "CANCEL":
            if KSR.tm.t_check_trans() > 0:
                KSR.tm.t_relay()
        elif method == "ACK" and KSR.tm.t_check_trans() == 0:
            pass  # The ACK of a failure response has ended its transaction here.
        elif method != "ACK" and KSR.tmx.t_precheck_trans() > 0:
            KSR.tm.t_check_trans()  # A retransmission gets the last response again.
        elif sender == self._services:
            self._to_peer(method)
        else:
            self._from_peer(method, sender)
        return 1

    def ksr_reply_route(self, _message: object) -> int:
        """Drops responses that belong to no transaction, which Kamailio would forward to any address in Via."""
        if current.source() != self._services and (
            KSR.kx.get_msglen() > MAX_MESSAGE_BYTES or KSR.tm.t_check_trans() < 0
        ):
            KSR.set_drop()
        return 1

    def on_peers_response(self, _message: object) -> int:
        peer = Flow.parse(text("$avp(peer)"))
        # A partner may say which of its users has answered, and behind which NAT that user's media are.
        for name in (FLOW,) if peer in self._partners else (FLOW, NAT, IDENTITY):
            KSR.hdr.remove(name)
        if 100 < KSR.kx.get_status() < 300:
            if peer not in self._partners and current.is_behind_nat(peer.host, request=False):
                add_header(NAT, peer.host)
            _add_alias(text("$rm"), peer)
        return 1

    def _to_peer(self, method: str) -> None:
        destination = text(f"$hdr({FLOW})")
        KSR.hdr.remove(FLOW)
        if KSR.siputils.has_totag() > 0:
            # The peer has a say in the route set, so only the alias counts, which is read before the Route is.
            KSR.nathelper.handle_ruri_alias()
            destination = destination or text("$du")
            KSR.rr.loose_route()
        elif not destination:
            destination = self._settings.partners.get(text("$rd").lower(), "")
        if not destination:
            refuse(480, "Temporarily Unavailable", "not registered")
            return
        KSR.pv.sets("$avp(peer)", destination)
        KSR.tm.t_on_reply("on_peers_response")
        _relay(method, Flow.parse(destination))

    def _from_peer(self, method: str, sender: Flow) -> None:
        partner = self._partners.get(sender)
        behind_nat = not partner and current.is_behind_nat(sender.host, request=True)
        if behind_nat:
            KSR.force_rport()
        if KSR.kx.get_msglen() > MAX_MESSAGE_BYTES:
            refuse(513, "Message Too Large", f"a message may have {MAX_MESSAGE_BYTES} bytes")
            return
        for name in (IDENTITY, FLOW, "Route") if partner else (IDENTITY, FLOW, NAT, "Route"):
            KSR.hdr.remove(name)
        flow = sender if partner or behind_nat else current.reply_flow(sender)
        if KSR.siputils.has_totag() > 0:
            if not (partner or digest.admits_within_dialog(sender)):
                refuse(503, "Service Unavailable", "too many requests from hosts that have not registered")
                return
            add_header(IN_DIALOG, "yes")
        elif method == "OPTIONS":
            KSR.sl.sl_send_reply(200, "OK")
            return
        elif method in ("ACK", "PRACK"):
            # Kamailio's check of the password would let these two pass.
            refuse(481, "Call/Transaction Does Not Exist", "the request is in no dialog")
            return
        elif user := self._identify(method, sender):
            add_header(IDENTITY, f"<sip:{user}>")
            if not partner:
                add_header(FLOW, flow)
            if sender.transport != "udp":
                KSR.tcpops.tcp_set_connection_lifetime(CONNECTION_S)
            elif behind_nat and method == "REGISTER":
                KSR.nat_traversal.nat_keepalive()
        else:
            return
        if behind_nat:
            add_header(NAT, sender.host)
        _add_alias(method, flow)
        _relay(method, self._services)

    def _identify(self, method: str, sender: Flow) -> str | None:
        """Returns the sender's SIP identity, or None after challenging or refusing the request."""
        name, domain = text("$fU"), text("$fd").lower()
        user = f"{name}@{domain}"
        if partner := self._partners.get(sender):
            if domain == partner and PARTNERS_USER.fullmatch(name) and method != "REGISTER":
                return user
            refuse(403, "Forbidden", "a partner may only make calls, and only for its own users")
        elif method == "REGISTER" and (text("$tU"), text("$td").lower()) != (name, domain):
            refuse(403, "Forbidden", "a user may register only itself")
        elif digest.authenticate(self._settings, user, sender):
            return user
        return None


def _is_well_formed() -> bool:
    # A datagram needs no Content-Length (RFC 3261 20.14). Kamailio's check would log a warning for each such request.
    checks = USUAL_CHECKS if KSR.hdr.is_present("Content-Length") > 0 else USUAL_CHECKS & ~LENGTH_CHECK
    return bool(KSR.sanity.sanity_check(checks, ALL_URIS) >= 0)


def _add_alias(method: str, peer: Flow) -> None:
    """Notes in the peer's Contact where it really is. The services repeat that in each request within the dialog."""
    if method in SETS_TARGET and KSR.hdr.is_present("Contact") > 0:
        KSR.nathelper.add_contact_alias_addr(*peer)


def _relay(method: str, destination: Flow) -> None:
    # A NOTIFY can make its dialog though it has both tags (RFC 6665 4.3).
    if method == "NOTIFY" or (method in MAKES_DIALOG and KSR.siputils.has_totag() < 0):
        KSR.rr.record_route()
    KSR.setdsturi(str(destination))
    KSR.tm.t_set_disable_internal_reply(1)
    if KSR.tm.t_relay() < 0:
        if destination.transport == "udp":
            refuse(503, "Service Unavailable", "the request could not be sent on")
        else:
            # This is Kamailio's usual status for it. The services would take a 480 for the client's own answer.
            refuse(477, "Send Failed", "the client's connection is closed")
