// The node's state in the header, and its workers.

import { node, read, repeat } from "./api.js";
import { badge, count, element, micros, number, section, show, table } from "./dom.js";

/** News of a restart or a failover goes after this long, unless it is dismissed earlier. */
const NEWS_MS = 5 * 60_000;

/** Calls `ready` when the node first answers. */
export function watchNode(signal, state, notice, ready) {
  let last = null;
  let news = null;
  let answered = null;
  const dismiss = ({ target }) => {
    if (!target.matches("button")) return;
    news = null;
    show(notice);
  };
  notice.addEventListener("click", dismiss, { signal });
  const refresh = async () => {
    const [view] = await read(signal, "/v1/node");
    const time = new Date().toLocaleTimeString();
    const change = last && describeChange(last, view, time);
    if (!last) ready();
    if (change) {
      news = { text: change, until: Date.now() + NEWS_MS };
      node.dispatchEvent(new Event("moved"));
    }
    [last, answered] = [view, time];
    show(state, describe(view));
    show(notice, news && Date.now() < news.until && [news.text, element("button", { type: "button" }, "Dismiss")]);
    document.body.classList.remove("stale");
  };
  repeat(signal, refresh, (error) => {
    node.dispatchEvent(new Event("moved"));
    const age = answered ? ` What is shown is from ${answered}.` : "";
    show(notice, `The node does not answer (${error.message}).${age} Trying again…`);
    document.body.classList.add("stale");
  });
}

function describeChange(last, view, time) {
  if (view.boot_id !== last.boot_id) return `By ${time} the node had started anew, and lost its calls.`;
  if (view.epoch !== last.epoch) return `By ${time} the pair had failed over.`;
  if (view.started_ms === last.started_ms) return null;
  return `At ${new Date(view.started_ms).toLocaleTimeString()} the node was restarted or taken over, and kept its calls.`;
}

function describe(view) {
  const counts = ["call", "leg", "session", "bearer"].map((noun) => count(view[`${noun}s`], noun));
  const epoch = view.epoch === null ? [] : [`epoch ${view.epoch}`];
  return [
    badge(view.role, view.role === "active" ? "good" : "warn"),
    badge(view.store ? `store ${view.store}` : "no store", { up: "good", down: "bad" }[view.store]),
    view.draining && badge("draining", "warn"),
    !view.loaded && badge("calls not loaded", "bad"),
    element("span", counts.join(" · ")),
    element("span.quiet", [view.version, view.io, `${view.egress} egress`, ...epoch].join(" · ")),
  ];
}

export function workersView(signal) {
  const body = element("div");
  const refresh = async () => {
    const [latency] = await read(signal, "/v1/node/latency");
    show(body, loads(latency.workers), delays(latency));
  };
  repeat(signal, refresh, () => {});
  return section("Workers", body);
}

function loads(workers) {
  const meter = (value) => element("meter", { max: 100, low: 60, high: 85, optimum: 0, value, "aria-hidden": true });
  const columns = {
    Worker: ({ worker }) => worker,
    "#CPU": ({ load }) => [meter(load.cpu_percent), element("span.percent", `${number(load.cpu_percent)} %`)],
    "#Calls": ({ calls }) => number(calls),
    "#Legs": ({ legs }) => number(legs),
    "#Packets in/s": ({ load }) => number(load.packets_received_per_s),
    "#Packets out/s": ({ load }) => number(load.packets_sent_per_s),
    "#Drops/s": ({ load }) => (load.drops_per_s > 0 ? element("span.warn", number(Math.ceil(load.drops_per_s))) : 0),
  };
  return [element("h3", "Load, last five seconds"), table(columns, workers)];
}

function delays(latency) {
  const half = (title, field) => {
    const columns = { Worker: (row) => row.worker ?? "all", "#Count": (row) => number(row[field].count) };
    for (const rank of ["p50", "p95", "p99", "p99_9", "max"]) {
      columns[`#${rank.replace("_", ".")}`] = (row) => (row[field].count > 0 ? micros(row[field][rank]) : "–");
    }
    return element("div", element("h3", `${title}, last minute`), table(columns, [...latency.workers, latency]));
  };
  return element("div.halves", half("Floor request to grant", "access_us"), half("Packet to its last copy", "forward_us"));
}
