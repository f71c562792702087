"""Digest authentication of clients, and the limit on wrong passwords."""

import os
import time

import KSR

from .current import Flow, refuse, text
from .settings import Settings

WITH_QOP, STALE = 1, 16
WRONG_PASSWORD, STALE_NONCE = -2, -4
MAX_KEY_CHARACTERS = 256
MAX_UNPROVEN_PER_S = 100


def admits_within_dialog(sender: Flow) -> bool:
    """Limits the requests that claim to be in a dialog, from hosts that have given no password in the last hour.

    Such a request is not challenged, and Kamailio keeps a transaction for it. All those hosts share one count, since
    a source address can be forged.
    """
    if KSR.htable.sht_get("proven", sender.host):
        return True
    return bool(KSR.htable.sht_inc("unproven", str(int(time.monotonic()))) <= MAX_UNPROVEN_PER_S)


def authenticate(settings: Settings, user: str, sender: Flow) -> bool:
    """Returns False after challenging or refusing the request.

    Wrong passwords are counted for each user and source host. They need a nonce that was sent to that host, so a
    stranger elsewhere cannot lock the user out. A port from which the user has given the right password has a count of
    its own, so neither can a stranger behind the same NAT, while the user stays on that port.
    """
    at_port = f"{sender} {user}"[:MAX_KEY_CHARACTERS]
    key = at_port if KSR.htable.sht_get("proven", at_port) else f"{sender.host} {user}"[:MAX_KEY_CHARACTERS]
    if (KSR.htable.sht_get("failures", key) or 0) >= settings.max_wrong_passwords:
        KSR.hdr.append_to_reply(f"Retry-After: {settings.lockout_s}\r\n")
        refuse(403, "Forbidden", "too many wrong passwords")
        return False
    # An unknown user is treated like a wrong password, so that nobody can find out which names exist.
    password = settings.passwords.get(user) or os.urandom(16).hex()
    result = KSR.auth.pv_auth_check(settings.domain, password, 0, 0)
    if result > 0 and text("$aU") in (user, user.partition("@")[0]):
        KSR.auth.consume_credentials()
        KSR.htable.sht_seti("proven", at_port, 1)
        KSR.htable.sht_seti("proven", sender.host, 1)
        return True
    if result > 0 or result == WRONG_PASSWORD:
        if KSR.htable.sht_inc("failures", key) == settings.max_wrong_passwords:
            KSR.warn(f"too many wrong passwords for {user[:MAX_KEY_CHARACTERS]!a} from {sender.host}\n")
        refuse(403, "Forbidden", "wrong user or password")
    else:
        # Without `stale`, some clients take a second challenge to mean that their password is wrong.
        KSR.auth.auth_challenge(settings.domain, WITH_QOP | (STALE if result == STALE_NONCE else 0))
    return False
