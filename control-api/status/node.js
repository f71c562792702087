// The node's state in the header, and its workers.

import { node, read, repeat } from "./api.js";
import { badge, count, element, micros, number, section, show, table } from "./dom.js";

/** Calls `ready` when the node first answers. */
export function watchNode(signal, state, notice, ready) {
  let last = null;
  let news = "";
  let answered = null;
  const refresh = async () => {
    const [view] = await read(signal, "/v1/node");
    const time = new Date().toLocaleTimeString();
    if (!last) ready();
    else if (view.boot_id !== last.boot_id) news = `By ${time} the node had started anew, and lost its calls.`;
    else if (view.epoch !== last.epoch) news = `By ${time} the pair had failed over.`;
    if (last && (view.boot_id !== last.boot_id || view.epoch !== last.epoch)) node.dispatchEvent(new Event("moved"));
    [last, answered] = [view, time];
    show(state, describe(view));
    show(notice, news);
    document.body.classList.remove("stale");
  };
  repeat(signal, refresh, (error) => {
    node.dispatchEvent(new Event("moved"));
    const age = answered ? ` What is shown is from ${answered}.` : "";
    show(notice, `The node does not answer (${error.message}).${age} Trying again…`);
    document.body.classList.add("stale");
  });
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
