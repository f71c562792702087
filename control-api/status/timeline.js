// A call's floor over time: a lane for each member who has talked or asked, and the events in words.

import { follow, now, sleep } from "./api.js";
import { count, element, link, name, show, words } from "./dom.js";

const WINDOW_MS = 60_000;
const DRAW_EVERY_MS = 250;
const MAX_LANES = 10;
const MAX_SPANS = 600;
const MAX_EVENTS = 100;
/** Of denials in a row the list shows this many, and counts the earlier ones. */
const MAX_DENIALS_IN_A_ROW = 3;

/** The kind of span that each event begins. Each also ends its member's previous span, except a denial or a revoke. */
const BEGINS = { "floor.granted": "talk", "floor.queued": "wait", "floor.released": null, "floor.dequeued": null };
const MARKS = { "floor.denied": "denied", "floor.revoked": "revoked" };
const DENIED = "floor.denied";
const LEGEND = { talk: "talking", wait: "queued", denied: "denied", revoked: "revoked" };

/** The stream may begin in mid-burst or have gaps. `confirm` corrects it with a floor read from the API and a `mark` taken before that read. */
export function timelineView(signal, call) {
  const chart = element("div.chart", { role: "img", "aria-label": "The last minute of the floor, as the events list it" });
  const log = element("ol.events", { tabindex: 0, "aria-label": "Events, the latest first" });
  /** A span that goes on has no `end`. */
  let spans = [];
  let events = [];
  /** The user of each leg that has a span. */
  const users = new Map();
  /** How many events have been listed, and how many of them may have changed the floor. */
  let [listed, taken] = [0, 0];
  let hasWaited = false;

  function change(leg, kind, at) {
    const current = spans.findLast((span) => span.leg === leg && !span.end);
    if (current?.kind === kind) return;
    if (current) current.end = at;
    if (kind) spans.push({ leg, kind, start: at });
  }

  function take(event) {
    const at = Date.parse(event.time);
    const isLoss = event.type === "events.lost";
    if (event.type !== DENIED) taken++;
    // A loss before the first event leaves no gap in the list.
    if (isLoss && events.length === 0) return;
    if (event.user) users.set(event.leg, event.user);
    if (isLoss) spans.forEach((span) => (span.end ??= span.confirmed ?? span.start));
    if (event.type in BEGINS) change(event.leg, BEGINS[event.type], at);
    if (event.type in MARKS) spans.push({ leg: event.leg, kind: MARKS[event.type], start: at, end: at });
    if (!isLoss || events.at(-1)?.type !== event.type) events.push({ ...event, key: listed++ });
    const run = events.slice(-MAX_DENIALS_IN_A_ROW - 1);
    if (run.length > MAX_DENIALS_IN_A_ROW && run.every(({ type }) => type === DENIED)) foldDenial(events.length - run.length);
  }

  /** Replaces the denial at `index` with a count, so that a crowd that presses its buttons does not fill the list. */
  function foldDenial(index) {
    const { time, key } = events[index];
    if (events[index - 1]?.denials) {
      events[index - 1].denials++;
      events.splice(index, 1);
    } else events[index] = { time, key, denials: 1 };
  }

  function confirm({ talkers, queue }, mark) {
    // The first read may be ahead of the events that the node has kept.
    const isEarly = taken === 0 && !hasWaited;
    hasWaited = true;
    if (mark !== taken || isEarly) return;
    const kinds = new Map([...queue.map((leg) => [leg, "wait"]), ...talkers.map((leg) => [leg, "talk"])]);
    const open = () => spans.filter((span) => !span.end);
    for (const leg of [...open().map((span) => span.leg), ...kinds.keys()]) change(leg, kinds.get(leg), now());
    open().forEach((span) => (span.confirmed = now()));
  }

  follow(signal, call, (fresh) => {
    fresh.forEach(take);
    events = events.slice(-MAX_EVENTS);
    // Denials have a limit of their own, so that they never take the place of a burst.
    const recent = spans.filter((span) => span.end > now() - WINDOW_MS);
    const latest = (areDenials) => recent.filter((span) => (span.kind === "denied") === areDenials).slice(-MAX_SPANS);
    const kept = new Set([...latest(true), ...latest(false)]);
    spans = spans.filter((span) => !span.end || kept.has(span));
    const legs = new Set(spans.map((span) => span.leg));
    for (const leg of users.keys()) if (!legs.has(leg)) users.delete(leg);
    show(log, events.length > 0 ? events.toReversed().map(describe) : element("li.quiet", "No events yet."));
  });
  (async () => {
    while (!signal.aborted) {
      if (!document.hidden) chart.replaceChildren(...lanes(spans, users, now()), axis());
      await sleep(DRAW_EVERY_MS, signal);
    }
  })();

  const keys = Object.entries(LEGEND).map(([kind, text]) => element("span", element(`i.${kind}`), text));
  const part = element("div.timeline", element("div", chart, element("div.legend", keys)), log);
  const nameLanes = (known) => known.forEach((user, leg) => users.set(leg, user));
  return { part, mark: () => taken, confirm, nameLanes };
}

function lanes(spans, users, time) {
  const visible = spans.filter((span) => (span.end ?? time) > time - WINDOW_MS);
  const legs = (some) => some.map((span) => span.leg);
  // If there are too few lanes, they go to those who talk, then to those who have talked, and then to the latest.
  const bursts = visible.filter((span) => span.kind === "talk");
  const wanted = [...new Set([...legs(bursts.filter((span) => !span.end)), ...legs(bursts).reverse(), ...legs(visible).reverse()])];
  const percent = (at) => Math.min(Math.max(100 - ((time - at) / WINDOW_MS) * 100, 0), 100);
  const bar = (span) => {
    const made = element(`i.${span.kind}`);
    made.style.right = `${100 - percent(span.end ?? time)}%`;
    made.style.width = `${percent(span.end ?? time) - percent(span.start)}%`;
    return made;
  };
  const lane = (leg) => [
    element("span.label", name(users.get(leg) || leg)),
    element("div.lane", visible.filter((span) => span.leg === leg).map(bar)),
  ];
  const note = (text) => [element("span"), element("span.quiet", text)];
  return [
    ...wanted.slice(0, MAX_LANES).sort().flatMap(lane),
    ...(wanted.length === 0 ? note("Nobody has asked for the floor in the last minute.") : []),
    ...(wanted.length > MAX_LANES ? note(`and ${wanted.length - MAX_LANES} more`) : []),
  ];
}

const axis = () => element("div.axis", ["60 s ago", "45", "30", "15", "now"].map((text) => element("span", text)));

const CLOCK = new Intl.DateTimeFormat("en-GB", {
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  fractionalSecondDigits: 1,
});

function describe({ key, time, denials, ...event }) {
  const text = denials ? element("span.quiet", count(denials, "earlier denial")) : element("span", inWords(event));
  return element("li", { "data-key": key }, element("time.quiet", CLOCK.format(new Date(time))), text);
}

function inWords({ type, call, leg, user, cause, reason, ...fields }) {
  const what = type === "events.lost" ? "some events may be missing here" : type.replace("floor.", "").replace(".", " ");
  const why = reason && reason !== "release" ? [words(reason)] : [];
  const details = [...why, ...Object.entries(fields).map(([field, value]) => `${words(field)} ${value}`)].join(", ");
  return [leg && [link(call, leg, user), " "], words(what), details && element("span.quiet", " (", name(details), ")")];
}
