// The node's API: the token, reads, their repetition, and the stream of events.

const PATIENCE_MS = 5000;
const REFRESH_MS = 1000;
/** The node sends a comment every 15 s, so a stream that is silent for this long has broken. */
const MAX_SILENCE_MS = 35_000;

/** Raises `unauthorized` when the node wants a token, and `moved` when streams may lead to a process that is gone. */
export const node = new EventTarget();

let token = null;
let clockAheadMs = 0;

export function setToken(text) {
  token = text;
}

/** The node's time, which is that of its events, whatever this computer's clock says. */
export const now = () => Date.now() + clockAheadMs;

/** A `Date` header is up to a second behind, so the largest offset seen is kept, unless one of the clocks has been set. */
function readClock(response) {
  const ahead = Date.parse(response.headers.get("Date")) - Date.now();
  if (ahead > clockAheadMs || ahead < clockAheadMs - 3000) clockAheadMs = ahead;
}

async function request(path, options) {
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { ...options, headers, cache: "no-store" });
  if (response.status === 401) node.dispatchEvent(new Event("unauthorized"));
  if (!response.ok) throw new Error((await response.json().catch(() => null))?.detail ?? `HTTP ${response.status}`);
  readClock(response);
  return response;
}

export const callPath = (call, ...rest) => `/v1/calls/${[call, ...rest].map(encodeURIComponent).join("/")}`;

/**
 * The resources at these paths, with null for each that does not exist.
 * They go in a batch, since a browser would take the ids "." and ".." out of a URL, however they were encoded.
 */
export async function read(signal, ...paths) {
  if (paths.length === 0) return [];
  const body = JSON.stringify({ requests: paths.map((path) => ({ method: "GET", path })) });
  const limited = AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)]);
  const { responses } = await (await request("v1/batch", { method: "POST", body, signal: limited })).json();
  return responses.map(({ status, body }) => {
    if (status !== 200 && status !== 404) throw new Error(body.detail);
    return status === 200 ? body : null;
  });
}

export function sleep(ms, signal) {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, ms);
    signal.addEventListener("abort", wake);
  });
}

/** Repeats `refresh` until the signal aborts. Each pause is four times as long as the run, up to 10 s, to spare a busy node. */
export async function repeat(signal, refresh, failed) {
  while (!signal.aborted) {
    const start = performance.now();
    try {
      if (!document.hidden) await refresh();
    } catch (error) {
      if (!signal.aborted) failed(error);
    }
    await sleep(Math.min(Math.max(REFRESH_MS, 4 * (performance.now() - start)), 10_000), signal);
  }
}

/**
 * Hands over a call's events in groups, from the oldest that the node has kept, and resumes after any break.
 * `EventSource` cannot send a token.
 */
export async function follow(signal, call, take) {
  let lastId = "0";
  while (!signal.aborted) {
    const attempt = new AbortController();
    const either = AbortSignal.any([signal, attempt.signal]);
    const giveUp = () => attempt.abort();
    let watch = setTimeout(giveUp, PATIENCE_MS);
    node.addEventListener("moved", giveUp, { signal: either });
    // A browser has six connections to a host, for all of its tabs together.
    document.addEventListener("visibilitychange", giveUp, { signal: either });
    if (document.hidden) giveUp();
    try {
      const options = { headers: { "Last-Event-ID": lastId }, signal: either };
      const { body } = await request(`v1/events?${new URLSearchParams({ call })}`, options);
      const reader = body.pipeThrough(new TextDecoderStream()).getReader();
      for (let rest = "", piece; !(piece = await reader.read()).done; ) {
        clearTimeout(watch);
        watch = setTimeout(giveUp, MAX_SILENCE_MS);
        const blocks = (rest + piece.value).split("\n\n");
        rest = blocks.pop();
        const events = [];
        for (const line of blocks.flatMap((block) => block.split("\n"))) {
          if (line.startsWith("id:")) lastId = line.slice(3).trim();
          if (line.startsWith("data:")) events.push(JSON.parse(line.slice(5)));
        }
        take(events);
      }
    } catch {
      // The error needs no report here: the page's header shows that the node is away, and the node reports lost events.
    }
    clearTimeout(watch);
    giveUp();
    await sleep(REFRESH_MS / 2, signal);
  }
}
