// A call's floor over time: a lane for each member who has talked or asked, and the events in words.

import { follow, now, sleep } from "./api.js";
import { element, link, name, show, words } from "./dom.js";

const WINDOW_MS = 60_000;
const DRAW_EVERY_MS = 250;
const MAX_LANES = 10;
const MAX_SPANS = 600;
const MAX_EVENTS = 100;

/** The kind of span that each event begins. Each also ends its member's previous span, except a denial or a revoke. */
const BEGINS = { "floor.granted": "talk", "floor.queued": "wait", "floor.released": null, "floor.dequeued": null };
const MARKS = { "floor.denied": "denied", "floor.revoked": "revoked" };
const LEGEND = { talk: "talking", wait: "queued", denied: "denied", revoked: "revoked" };

/** The stream may begin in mid-burst or have gaps. `confirm` corrects it with a floor read from the API and a `mark` taken before that read. */
export function timelineView(signal, call) {
  const chart = element("div.chart", { role: "img", "aria-label": "The last minute of the floor, as the events list it" });
  const log = element("ol.events", { tabindex: 0, "aria-label": "Events, the latest first" });
  /** A span that goes on has no `end`. */
  let spans = [];
  let events = [];
  let taken = 0;

  function change(leg, kind, at) {
    const current = spans.findLast((span) => span.leg === leg && !span.end);
    if (current?.kind === kind) return;
    if (current) current.end = at;
    if (kind) spans.push({ leg, kind, start: at });
  }

  function take(event) {
    const at = Date.parse(event.time);
    const isLoss = event.type === "events.lost";
    // Reading from before the oldest event always begins with a loss.
    if (taken++ === 0 && isLoss) return;
    if (isLoss) spans.forEach((span) => (span.end ??= span.confirmed ?? span.start));
    if (event.type in BEGINS) change(event.leg, BEGINS[event.type], at);
    if (event.type in MARKS) spans.push({ leg: event.leg, kind: MARKS[event.type], start: at, end: at });
    // A restart is reported as a loss twice: once by the stream and once by the node.
    if (!isLoss || events.at(-1)?.type !== event.type) events.push(event);
  }

  function confirm({ talkers, queue }, mark) {
    if (mark !== taken || taken === 0) return;
    const kinds = new Map([...queue.map((leg) => [leg, "wait"]), ...talkers.map((leg) => [leg, "talk"])]);
    const open = () => spans.filter((span) => !span.end);
    for (const leg of [...open().map((span) => span.leg), ...kinds.keys()]) change(leg, kinds.get(leg), now());
    open().forEach((span) => (span.confirmed = now()));
  }

  follow(signal, call, (fresh) => {
    fresh.forEach(take);
    events = events.slice(-MAX_EVENTS);
    const surplus = spans.length - MAX_SPANS;
    spans = spans.filter((span, index) => !span.end || (index >= surplus && span.end > now() - WINDOW_MS));
    show(log, events.length > 0 ? events.toReversed().map(describe) : element("li.quiet", "No events yet."));
  });
  (async () => {
    while (!signal.aborted) {
      if (!document.hidden) chart.replaceChildren(...lanes(spans, now()), axis());
      await sleep(DRAW_EVERY_MS, signal);
    }
  })();

  const keys = Object.entries(LEGEND).map(([kind, text]) => element("span", element(`i.${kind}`), text));
  const part = element("div.timeline", element("div", chart, element("div.legend", keys)), log);
  return { part, mark: () => taken, confirm };
}

function lanes(spans, time) {
  const visible = spans.filter((span) => (span.end ?? time) > time - WINDOW_MS);
  const legs = (some) => some.map((span) => span.leg);
  const talkers = legs(visible.filter((span) => span.kind === "talk" && !span.end));
  const wanted = [...new Set([...talkers, ...legs(visible).reverse()])];
  const percent = (at) => Math.min(Math.max(100 - ((time - at) / WINDOW_MS) * 100, 0), 100);
  const bar = (span) => {
    const made = element(`i.${span.kind}`);
    made.style.right = `${100 - percent(span.end ?? time)}%`;
    made.style.width = `${percent(span.end ?? time) - percent(span.start)}%`;
    return made;
  };
  const lane = (leg) => [
    element("span.label", name(leg)),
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

function describe({ type, time, call, leg, cause, reason, ...fields }) {
  const what = type === "events.lost" ? "some events may be missing here" : type.replace("floor.", "").replace(".", " ");
  const why = reason && reason !== "release" ? [words(reason)] : [];
  const details = [...why, ...Object.entries(fields).map(([field, value]) => `${words(field)} ${value}`)].join(", ");
  const text = [leg && [link(call, leg), " "], words(what), details && element("span.quiet", " (", name(details), ")")];
  return element("li", element("time.quiet", CLOCK.format(new Date(time))), element("span", text));
}
