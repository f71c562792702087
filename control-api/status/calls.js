// The list of calls.

import { badge, link, name, number, section, words } from "./dom.js";
import { listView } from "./list.js";

export const urgency = (call) => call.urgency !== "normal" && badge(words(call.urgency), "bad");

export function callsView(signal) {
  const columns = {
    Call: (call) => [link(call.id), " ", urgency(call)],
    Group: (call) => call.group !== call.id && name(call.group),
    Kind: (call) => call.kind,
    Floor: (call) => words(call.floor.mode),
    "#Members": (call) => number(call.leg_count),
  };
  const list = { path: "/v1/calls", query: { counts: true }, noun: "calls", hint: "by id or group", columns };
  return section("Calls", listView(signal, list).part);
}
