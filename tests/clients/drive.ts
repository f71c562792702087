// Drives a call, a bearer and their events with openapi-fetch, and the types that openapi-typescript has generated.
// Every body is partial, so this file compiles only if no field with a default is compulsory.

import createClient from "openapi-fetch";
import type { components, paths } from "./floorplane.js";

declare const process: { argv: string[] };
type NodeEvent = components["schemas"]["Event"];

const [baseUrl, token] = process.argv.slice(2);
const api = createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${token}` } });

function assertEqual(actual: unknown, expected: unknown) {
  if (JSON.stringify(actual) !== JSON.stringify(expected)) throw new Error(`unexpected: ${JSON.stringify(actual)}`);
}

async function ok<T>(request: Promise<{ data?: T; error?: unknown }>): Promise<T> {
  const { data, error } = await request;
  assertEqual(error, undefined);
  return data!;
}

/** Each case compiles only if `type` tells the compiler which fields the event has. */
function describe(event: NodeEvent): string {
  switch (event.type) {
    case "bearer.mapped":
      return `on ${event.bearer.toUpperCase()} ${event.subchannel.toFixed()}`;
    case "floor.granted":
      // @ts-expect-error A grant has no reason.
      event.reason;
      return `${event.user} talks at ${event.priority.toFixed()}`;
    case "floor.released":
      return `${event.user} ${event.reason === "left" ? "has left" : "has stopped"}`;
    default:
      return event.type;
  }
}

let { next: after } = await ok(api.GET("/v1/events/poll"));

const call = { params: { path: { call: "ts" } } };
await ok(api.PUT("/v1/calls/{call}", { ...call, body: { urgency: "emergency", timers_ms: { t1: 60_000 } } }));
const { urgency, timers_ms } = await ok(api.PATCH("/v1/calls/{call}", { ...call, body: { timers_ms: { t2: 90_000 } } }));
assertEqual([urgency, timers_ms?.t1, timers_ms?.t2], ["emergency", 60_000, 90_000]);

const bearer = { params: { path: { bearer: "cell" } } };
const subchannels = [{ media: "232.0.0.2:9002" }];
const cell = { tmgi: "000001", tunnel: "127.0.0.1:5000", control: "232.0.0.1:9000", subchannels };
await ok(api.PUT("/v1/bearers/{bearer}", { ...bearer, body: cell }));
const leg = (leg: string) => ({ params: { path: { call: "ts", leg } } });
for (const [name, port] of [["a", 4020], ["b", 4030]] as const) {
  const body = { user: `sip:${name}@example`, media: `127.0.0.1:${port}`, floor: `127.0.0.1:${port + 2}`, bearer: "cell" };
  await ok(api.PUT("/v1/calls/{call}/legs/{leg}", { ...leg(name), body }));
}
await ok(api.PUT("/v1/calls/{call}/bearers/{bearer}", { params: { path: { call: "ts", bearer: "cell" } }, body: {} }));

const floor = await ok(api.POST("/v1/calls/{call}/floor", { ...call, body: { action: "request", leg: "a" } }));
assertEqual(floor.talkers, ["a"]);
await ok(api.DELETE("/v1/calls/{call}/legs/{leg}", leg("a")));

const expected = ["on CELL 0", "sip:a@example talks at 0", "sip:a@example has left", "floor.idle"];
const seen: string[] = [];
while (seen.length < expected.length) {
  const page = await ok(api.GET("/v1/events/poll", { params: { query: { after, call: "ts", limit: 2, wait_s: 10 } } }));
  if (page.items.length === 0) break;
  seen.push(...page.items.map(describe));
  after = page.next;
}
assertEqual(seen, expected);

const { error } = await api.PUT("/v1/calls/{call}/legs/{leg}", { ...leg("c"), body: { user: "c", media: "nowhere" } });
assertEqual([error?.code, error?.field], ["invalid", "media"]);
await ok(api.DELETE("/v1/calls/{call}", call));
await ok(api.DELETE("/v1/bearers/{bearer}", bearer));
