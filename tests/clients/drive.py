"""Drives a call, a bearer and their events with the client that openapi-python-client has generated."""

import json
import re
import sys
from pathlib import Path

from floorplane_client import AuthenticatedClient, models
from floorplane_client.api.bearers import delete_bearer, put_bearer, put_mapping
from floorplane_client.api.calls import delete_call, list_calls, patch_call, put_call
from floorplane_client.api.events import poll_events
from floorplane_client.api.floor import act_on_floor
from floorplane_client.api.legs import delete_leg, put_leg

client = AuthenticatedClient(base_url=sys.argv[1], token=sys.argv[2])


def check_that_nothing_was_left_out():
    """The generator leaves out what it cannot read, and only warns. Bodies of bare SDP are the one thing it may skip."""
    log = Path("generator.log").read_text()
    assert log.count("WARNING") == len(re.findall("Unsupported content type (application/sdp|multipart/mixed)", log)), (
        log
    )
    assert "Unable" not in log, log
    for methods in json.loads(Path("openapi.json").read_text())["paths"].values():
        for operation in (operation for name, operation in methods.items() if name != "parameters"):
            module = re.sub("([A-Z])", r"_\1", operation["operationId"]).lower()
            __import__(f"floorplane_client.api.{operation['tags'][0]}.{module}")


def expect(kind, reply):
    assert isinstance(reply, kind), reply
    return reply


def events_after(after):
    """Yields each event. It asks for two at a time, so that it has to resume."""
    while True:
        page = expect(models.EventList, poll_events.sync(client=client, after=after, call="py", limit=2, wait_s=10))
        assert page.items, "no event has come"
        yield from page.items
        after = page.next_


check_that_nothing_was_left_out()
events = events_after(expect(models.EventList, poll_events.sync(client=client)).next_)

body = models.CallInput(
    group="sip:fire@example", urgency=models.CallUrgency.EMERGENCY, timers_ms=models.TimersInput(t1=60_000)
)
expect(models.Call, put_call.sync("py", client=client, body=body))
patch = models.CallPatch(timers_ms=models.TimersPatch(t2=90_000))
call = expect(models.Call, patch_call.sync("py", client=client, body=patch))
assert (call.urgency, call.timers_ms.t1, call.timers_ms.t2) == (models.CallUrgency.EMERGENCY, 60_000, 90_000), call
assert [call.id for call in expect(models.CallList, list_calls.sync(client=client)).items] == ["py"]

subchannels = [models.Subchannel(media="232.0.0.2:9002")]
body = models.BearerInput(tmgi="000001", tunnel="127.0.0.1:5000", control="232.0.0.1:9000", subchannels=subchannels)
expect(models.Bearer, put_bearer.sync("cell", client=client, body=body))
for leg, port in [("a", 4000), ("b", 4010)]:
    body = models.LegInput(
        user=f"sip:{leg}@example", media=f"127.0.0.1:{port}", floor=f"127.0.0.1:{port + 2}", bearer="cell"
    )
    assert expect(models.Leg, put_leg.sync("py", leg, client=client, body=body)).local.media.startswith("127.0.0.1:")
expect(models.Mapping, put_mapping.sync("py", "cell", client=client, body=models.MappingInput()))
mapped = expect(models.BearerMappedEvent, next(events))
assert (mapped.bearer, mapped.subchannel) == ("cell", 0), mapped

request = models.FloorRequest(action=models.FloorAction.REQUEST, leg="a")
assert expect(models.FloorState, act_on_floor.sync("py", client=client, body=request)).talkers == ["a"]
assert delete_leg.sync_detailed("py", "a", client=client).status_code == 204
assert expect(models.FloorGrantedEvent, next(events)).user == "sip:a@example"
released = expect(models.FloorReleasedEvent, next(events))
assert (released.user, released.reason) == ("sip:a@example", models.FloorReleasedEventReason.LEFT), released
expect(models.FloorIdleEvent, next(events))

refusal = expect(
    models.Problem, put_leg.sync("py", "c", client=client, body=models.LegInput(user="c", media="nowhere"))
)
assert (refusal.code, refusal.field) == (models.ProblemCode.INVALID, "media"), refusal
assert delete_call.sync_detailed("py", client=client).status_code == 204
assert delete_bearer.sync_detailed("cell", client=client).status_code == 204
