// One call: its floor, the timeline of that, and its members.

import { callPath, read, repeat } from "./api.js";
import { urgency } from "./calls.js";
import { ago, badge, count, element, link, name, number, section, show, words } from "./dom.js";
import { listView } from "./list.js";
import { memberView, pathBadge } from "./member.js";
import { timelineView } from "./timeline.js";

const MAX_QUEUED_SHOWN = 12;

/** `select` opens one member's details, or with null closes them. */
export function callView(signal, id) {
  const title = element("h2", { tabindex: -1 }, name(id));
  const [facts, floorPart, details] = [element("span.quiet"), element("dl.floor"), element("div")];
  const timeline = timelineView(signal, id);
  let floor = { talkers: [], queue: [] };

  const standing = (leg) => [
    floor.talkers.includes(leg.id) && badge("talking", "good"),
    floor.queue.includes(leg.id) && badge("queued", "warn"),
  ];
  const columns = {
    Member: (leg) => [link(id, leg.id), " ", standing(leg)],
    User: (leg) => name(leg.user),
    Path: pathBadge,
    "Speech goes to": (leg) => ({ unicast: leg.remote.media, bearer: name(leg.bearer) })[leg.path] ?? "–",
    "#Media heard": (leg) => ago(leg.stats.media_heard_ms_ago),
    "#Floor heard": (leg) => ago(leg.stats.floor_heard_ms_ago),
    "#Sent to it": (leg) => number(leg.stats.media_packets_sent),
    "#Dropped": ({ stats }) => (stats.dropped > 0 ? element("span.warn", number(stats.dropped)) : 0),
  };
  const members = listView(signal, { path: callPath(id, "legs"), noun: "members", hint: "by id or user", columns });

  const refresh = async () => {
    const asked = timeline.mark();
    const [call, state] = await read(signal, `${callPath(id)}?counts=true`, callPath(id, "floor"));
    floor = state ?? { talkers: [], queue: [] };
    show(facts, call ? describe(call) : badge("There is no such call now", "bad"));
    show(floorPart, state && describeFloor(id, state));
    timeline.confirm(floor, asked);
    members.redraw();
  };
  repeat(signal, refresh, (error) => show(facts, error.message));

  let member = new AbortController();
  const select = (leg) => {
    member.abort();
    member = new AbortController();
    details.replaceChildren(...(leg ? [memberView(AbortSignal.any([signal, member.signal]), id, leg)] : []));
    (details.querySelector("h2") ?? title).focus();
  };
  const head = element("div.head", element("a", { href: "#" }, "Calls"), "›", title, facts);
  const floorSection = section("Floor", floorPart, timeline.part);
  return { parts: [head, details, floorSection, section("Members", members.part)], select };
}

function describe(call) {
  const facts = [`${call.kind} call`, `floor mode ${words(call.floor.mode)}`, count(call.leg_count, "member")];
  return [urgency(call), " ", facts.join(" · "), call.group !== call.id && [" · ", name(call.group)]];
}

function describeFloor(call, { talkers, queue }) {
  const legs = (kind, ids) => {
    const more = ids.length > MAX_QUEUED_SHOWN && element("span.quiet", `and ${ids.length - MAX_QUEUED_SHOWN} more`);
    const items = ids.slice(0, MAX_QUEUED_SHOWN).map((leg) => element("li", link(call, leg)));
    return element("dd", ids.length > 0 ? [element(kind, items), more] : element("span.quiet", "nobody"));
  };
  return [element("dt", "Talking"), legs("ul.talkers", talkers), element("dt", "Queue"), legs("ol.queue", queue)];
}
