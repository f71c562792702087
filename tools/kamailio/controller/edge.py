"""Kamailio's routing (KEMI): the registrar, authentication, and relaying to and from the services.

A client or a partner can reach only the services, and only with an identity that this script has asserted.
"""

import os
import secrets
from pathlib import Path

import KSR

from controller.rules import profile_file
from controller.rules.profile import Address, Profile
from controller.sip.message import IN_DIALOG, warning

MAX_MESSAGE_BYTES = 7000
"""sippy reads only 8,192 bytes of a datagram, and the message must leave room for the headers that we add."""
SIP_PORT = 5060
ONE_CONTACT = 4
USER_MUST_MATCH = 1
WITH_QOP = 1
WRONG_PASSWORD, WRONG_USER = -2, -8
USUAL_CHECKS, ALL_URIS = 17895, 7


def mod_init() -> "Edge":
    return Edge(profile_file.load(Path(os.environ["CONTROLLER_PROFILE"])))


class Edge:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._partners = {address: domain for domain, address in profile.partners.items()}

    def child_init(self, _rank: int) -> int:
        return 0

    def ksr_request_route(self, _message: object) -> int:
        if KSR.sanity.sanity_check(USUAL_CHECKS, ALL_URIS) < 0:
            return 1
        if KSR.maxfwd.process_maxfwd(70) < 0:
            _refuse(483, "Too Many Hops", "Max-Forwards has run out")
        elif KSR.pv.get("$ml") > MAX_MESSAGE_BYTES:
            _refuse(513, "Message Too Large", f"a message may have {MAX_MESSAGE_BYTES} bytes")
        elif KSR.is_CANCEL():
            if KSR.tm.t_check_trans() > 0:
                KSR.tm.t_relay()
        elif KSR.is_ACK() or KSR.tmx.t_precheck_trans() < 0:
            self._route()
        else:
            KSR.tm.t_check_trans()  # A retransmission gets the last response again.
        return 1

    def ksr_reply_route(self, _message: object) -> int:
        """Drops responses that belong to no transaction, which Kamailio would forward to any address in Via."""
        if _source() != self._profile.services and KSR.tm.t_check_trans() < 0:
            KSR.set_drop()
        return 1

    def ksr_onsend_route(self, _message: object) -> int:
        return 1

    def _route(self) -> None:
        source = _source()
        in_dialog = KSR.siputils.has_totag() > 0
        if in_dialog and KSR.rr.loose_route() < 0:
            # The only valid in-dialog request without our Route is the ACK of a failure response, which ends its
            # transaction here.
            if KSR.is_ACK():
                KSR.tm.t_check_trans()
            else:
                _refuse(404, "Not Found", "the request lacks the dialog's route")
        elif source == self._profile.services:
            if in_dialog or self._find_target():
                _relay()
        elif in_dialog:
            KSR.hdr.remove("P-Asserted-Identity")
            KSR.hdr.append(f"{IN_DIALOG}: yes\r\n")
            self._to_services()
        elif KSR.is_OPTIONS():
            KSR.sl.sl_send_reply(200, "OK")
        elif caller := self._identify(source):
            KSR.hdr.remove("P-Asserted-Identity")
            KSR.hdr.remove("Route")
            KSR.hdr.append(f"P-Asserted-Identity: <sip:{caller}>\r\n")
            if KSR.is_REGISTER():
                self._register(source)
            else:
                self._to_services()

    def _register(self, source: Address) -> None:
        """Routes the user's calls to the REGISTER's source host.

        Trusting the Contact's host would let a user direct other people's calls anywhere.
        """
        port = KSR.pv.get("$sel(contact.uri.port)") or SIP_PORT
        KSR.pv.sets("$avp(received)", f"sip:{source.host}:{port}")
        if KSR.registrar.save("location", ONE_CONTACT) > 0:
            KSR.tm.t_replicate(f"sip:{self._profile.services}")

    def _find_target(self) -> bool:
        if partner := self._profile.partners.get(KSR.pv.get("$rd")):
            KSR.setdsturi(f"sip:{partner}")
        elif KSR.registrar.lookup("location") < 0:
            _refuse(480, "Temporarily Unavailable", "not registered")
            return False
        return True

    def _to_services(self) -> None:
        KSR.setdsturi(f"sip:{self._profile.services}")
        _relay()

    def _identify(self, source: Address) -> str | None:
        """Returns the sender's MCPTT ID, or None after challenging or refusing the request."""
        caller = f"{KSR.pv.get('$fU')}@{str(KSR.pv.get('$fd')).lower()}"
        if partner := self._partners.get(source):
            name, _, domain = caller.partition("@")
            if domain == partner and profile_file.NAME.fullmatch(name) and not KSR.is_REGISTER():
                return caller
            _refuse(403, "Forbidden", "a partner may only make calls, and only for its own users")
            return None
        # An unknown user is treated like a wrong password, so that nobody can find out which names exist.
        user = self._profile.users.get(caller)
        password = user.password if user else secrets.token_hex()
        result = KSR.auth.pv_auth_check(self._profile.domain, password, 0, USER_MUST_MATCH)
        if result > 0:
            KSR.auth.consume_credentials()
            return caller
        if result in (WRONG_PASSWORD, WRONG_USER):
            _refuse(403, "Forbidden", "wrong user or password")
        else:
            KSR.auth.auth_challenge(self._profile.domain, WITH_QOP)
        return None


def _source() -> Address:
    return Address(KSR.pv.get("$si"), int(KSR.pv.get("$sp")))


def _relay() -> None:
    if KSR.is_INVITE() and KSR.siputils.has_totag() < 0:
        KSR.rr.record_route()
    if KSR.tm.t_relay() < 0:
        KSR.sl.sl_reply_error()


def _refuse(status: int, phrase: str, cause: str) -> None:
    for name, value in warning(cause).items():
        KSR.hdr.append_to_reply(f"{name}: {value}\r\n")
    KSR.sl.sl_send_reply(status, phrase)
