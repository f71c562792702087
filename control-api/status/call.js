// One call: its floor, the timeline of that, and its members.

import { callPath, read, repeat } from "./api.js";
import { urgency } from "./calls.js";
import { ago, badge, count, element, link, name, number, section, show, words } from "./dom.js";
import { listView } from "./list.js";
import { hearingBadge, memberView, pathBadge, withClients } from "./member.js";
import { timelineView } from "./timeline.js";

const MAX_QUEUED_SHOWN = 12;
/** A talker who sends nothing for this long has stopped sending. Even silence gives comfort noise more often. */
const MAX_PAUSE_MS = 1000;

/** `select` opens one member's details, or with null closes them. */
export function callView(signal, id) {
  const title = element("h2", { tabindex: -1 }, name(id));
  const [facts, floorPart, details] = [element("span.quiet"), element("dl.floor"), element("div")];
  const timeline = timelineView(signal, id);
  let floor = { talkers: [], queue: [] };
  /** For each talker: its count of packets, since when that has stood still, and whether that is too long. */
  let speech = new Map();
  const sendsNothing = (leg) => speech.get(leg)?.isSilent ?? false;

  const standing = (leg) => [
    floor.talkers.includes(leg.id) && (sendsNothing(leg.id) ? silenceBadge() : badge("talking", "good")),
    floor.queue.includes(leg.id) && badge("queued", "warn"),
  ];
  const columns = {
    Member: (leg) => [link(id, leg.id), " ", standing(leg), " ", hearingBadge(leg)],
    User: (leg) => name(leg.user),
    Path: pathBadge,
    "Speech goes to": (leg) => ({ unicast: leg.remote.media, bearer: name(leg.bearer) })[leg.path] ?? "–",
    "#Media heard": (leg) => ago(leg.stats.media_heard_ms_ago),
    "#Floor heard": (leg) => ago(leg.stats.floor_heard_ms_ago),
    "#Sent to it": (leg) => number(leg.stats.media_packets_sent),
    "#Dropped": ({ stats }) => (stats.dropped > 0 ? element("span.warn", number(stats.dropped)) : 0),
  };
  const list = { path: callPath(id, "legs"), noun: "members", hint: "by id or user  ( / )", columns, complete: withClients };
  const members = listView(signal, list);

  const refresh = async () => {
    const asked = timeline.mark();
    const [call, state] = await read(signal, `${callPath(id)}?counts=true`, callPath(id, "floor"));
    floor = state ?? { talkers: [], queue: [] };
    timeline.confirm(floor, asked);
    const ids = [...floor.talkers, ...floor.queue.slice(0, MAX_QUEUED_SHOWN)];
    const legs = (await read(signal, ...ids.map((leg) => callPath(id, "legs", leg)))).filter(Boolean);
    const users = new Map(legs.map((leg) => [leg.id, leg.user]));
    timeline.nameLanes(users);
    speech = watchSpeech(speech, legs.filter((leg) => floor.talkers.includes(leg.id) && !leg.link));
    show(facts, call ? describe(call) : badge("There is no such call now", "bad"));
    show(floorPart, state && describeFloor(state, (leg) => [link(id, leg, users.get(leg)), " ", sendsNothing(leg) && silenceBadge()]));
    members.redraw();
  };
  repeat(signal, refresh, (error) => show(facts, error.message));

  let member = new AbortController();
  const select = (leg) => {
    member.abort();
    member = new AbortController();
    details.replaceChildren(...(leg ? [memberView(AbortSignal.any([signal, member.signal]), id, leg, sendsNothing)] : []));
    (details.querySelector("h2") ?? title).focus();
  };
  const head = element("div.head", element("a", { href: "#" }, "Calls"), "›", title, facts);
  const floorSection = section("Floor", floorPart, timeline.part);
  return { parts: [head, details, floorSection, section("Members", members.part)], select };
}

const silenceBadge = () => badge("sends nothing", "bad");

/** This goes by the count of packets. The time since a leg was last heard would not tell, because RTCP counts there too. */
function watchSpeech(before, talkers) {
  const time = performance.now();
  const watch = ({ id, stats: { media_packets_received: packets } }) => {
    const since = before.get(id)?.packets === packets ? before.get(id).since : time;
    return [id, { packets, since, isSilent: time - since >= MAX_PAUSE_MS }];
  };
  return new Map(talkers.map(watch));
}

function describe(call) {
  const facts = [`${call.kind} call`, `floor mode ${words(call.floor.mode)}`, count(call.leg_count, "member")];
  return [urgency(call), " ", facts.join(" · "), call.group !== call.id && [" · ", name(call.group)]];
}

function describeFloor({ talkers, queue }, describeLeg) {
  const legs = (kind, ids) => {
    const more = ids.length > MAX_QUEUED_SHOWN && element("span.quiet", `and ${ids.length - MAX_QUEUED_SHOWN} more`);
    const items = ids.slice(0, MAX_QUEUED_SHOWN).map((leg) => element("li", { "data-key": leg }, describeLeg(leg)));
    return element("dd", ids.length > 0 ? [element(kind, items), more] : element("span.quiet", "nobody"));
  };
  return [element("dt", "Talking"), legs("ul.talkers", talkers), element("dt", "Queue"), legs("ol.queue", queue)];
}
