// The list of calls, and the search for a user in all of them.

import { badge, link, name, number, section, words } from "./dom.js";
import { listView } from "./list.js";
import { hearingBadge, pathBadge, withClients } from "./member.js";

export const urgency = (call) => call.urgency !== "normal" && badge(words(call.urgency), "bad");

export function callsView(signal) {
  const columns = {
    Call: (call) => [link(call.id), " ", urgency(call)],
    Group: (call) => call.group !== call.id && name(call.group),
    Kind: (call) => call.kind,
    Floor: (call) => words(call.floor.mode),
    "#Members": (call) => number(call.leg_count),
  };
  const list = { path: "/v1/calls", query: { counts: true }, noun: "calls", hint: "by id or group  ( / )", columns };
  return section("Calls", listView(signal, list).part);
}

export function usersView(signal) {
  const columns = {
    User: (leg) => [link(leg.call, leg.id, leg.user), " ", hearingBadge(leg)],
    Call: (leg) => link(leg.call),
    Member: (leg) => name(leg.id),
    Path: pathBadge,
  };
  const list = { path: "/v1/legs", noun: "users", hint: "in all calls", columns, complete: withClients, needsSearch: true };
  return section("Find a user", listView(signal, list).part);
}
