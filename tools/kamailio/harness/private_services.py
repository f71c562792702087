"""What an MCPTT client sends for call-back, transfer and forwarding: a MESSAGE with the other user in its list."""

from .bodies import Info
from .line import Line
from .phone import Phone

CALL_BACK, CANCEL_CALL_BACK = "private-call-call-back", "private-call-call-back-cancel"
TRANSFER, FORWARD = "transfer-private-call", "forward-private-call"
OUTCOMES = {TRANSFER: "transfer-call-outcome", FORWARD: "forwarding-call-outcome"}


def ask(phone: Phone, stem: str, other: str, info: Info | None = None) -> Line:
    return phone.message("", {"request-type": f"{stem}-request", **(info or {})}, [other])


def respond(phone: Phone, stem: str, other: str, outcome: str = "") -> Line:
    info = {"response-type": f"{stem}-response"} | ({OUTCOMES[stem]: outcome} if outcome else {})
    return phone.message("", info, [other])


def request_at(phone: Phone, stem: str) -> Info:
    return _message_at(phone, "request-type", f"{stem}-request")


def response_at(phone: Phone, stem: str) -> Info:
    return _message_at(phone, "response-type", f"{stem}-response")


def transfer(phone: Phone, transferee: str, target: str, info: Info | None = None) -> Line:
    return ask(phone, TRANSFER, transferee, {"mcptt-called-party-id": phone.uri(target), **(info or {})})


def obey_transfer(phone: Phone) -> Line:
    """Places the call that a transfer request asks for."""
    request = request_at(phone, TRANSFER)
    headers = {"Replaces": request.get("replaces-header-value")}
    return phone.call(request["mcptt-called-party-id"], {"call-transfer-ind": "true"}, headers=headers)


def ask_to_forward(ringing: Line, target: str) -> Line:
    """The first step of forwarding by manual input."""
    phone = ringing.phone
    info = {
        "forwarding-reason": "manual-input",
        "forwarded-by-mcptt-id": phone.uri(phone.id),
        "forwarding-target-orig-id": phone.uri(target),
    }
    return ask(phone, FORWARD, ringing.invitation.info["mcptt-calling-user-id"], info)


def refuse_as_forwarded(ringing: Line) -> None:
    """The second step of forwarding by manual input."""
    ringing.respond(ringing.invitation, 480, {"Warning": '399 handset "175 call is forwarded"'})


def obey_forwarding(call: Line, number: int = 1) -> tuple[Info, Line]:
    """Takes the refusal of a forwarded call and the request that goes with it, and places the next call."""
    assert call.expect(480).warning == 175
    request = request_at(call.phone, FORWARD)
    info = {"call-forwarding-ind": "true", "forwarding-sequence-number": str(number)}
    return request, call.phone.call(request["forwarding-target-id"], info)


def _message_at(phone: Phone, element: str, value: str) -> Info:
    message = phone.incoming("MESSAGE").invitation
    assert message.info.get(element) == value, message.text
    assert message.info["mcptt-request-uri"] == phone.uri(phone.id)
    assert message.header("P-Asserted-Service")
    return message.info
