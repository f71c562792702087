// A list of the API, with a search and one page at a time. The node searches, so the list may be of any length.

import { read, repeat } from "./api.js";
import { element, show, table } from "./dom.js";

const PAGE = 25;
const TYPING_MS = 150;

/** `part` shows the list at `path`. `redraw` is for when `columns` would now make other cells. */
export function listView(signal, { path, query = {}, noun, hint, columns }) {
  const label = `Search ${noun}`;
  const search = element("input", { type: "search", "aria-label": label, placeholder: `${label} ${hint}  ( / )` });
  const [previous, next] = ["Previous", "Next"].map((text) => element("button", { type: "button" }, text));
  const [body, status] = [element("div"), element("span.quiet", { role: "status" })];
  /** Where each page starts, up to the one that is shown. */
  let starts = [null];
  let page = null;
  let reading = new AbortController();
  let typing;

  /** The node searches a limited number of items for each request, so a page of matches can take several. */
  async function readPage(signal) {
    const items = [];
    let after = starts.at(-1);
    do {
      const parameters = { ...query, search: search.value.trim(), limit: PAGE - items.length, ...(after && { after }) };
      const [part] = await read(signal, `${path}?${new URLSearchParams(parameters)}`);
      items.push(...(part?.items ?? []));
      after = part?.next ?? null;
    } while (after !== null && items.length < PAGE);
    return { items, next: after };
  }

  function redraw() {
    if (!page) return;
    const none = element("p.quiet", search.value.trim() ? `No ${noun} match.` : `No ${noun}.`);
    show(body, page.items.length > 0 ? table(columns, page.items) : none);
    show(status, `Page ${starts.length}`);
    // A button with the `disabled` attribute would lose the keyboard focus.
    previous.ariaDisabled = starts.length === 1;
    next.ariaDisabled = page.next === null;
  }

  function turnTo(pages) {
    reading.abort();
    reading = new AbortController();
    [starts, page] = [pages, null];
    show(status, "Reading…");
    const either = AbortSignal.any([signal, reading.signal]);
    const refresh = async () => {
      page = await readPage(either);
      redraw();
    };
    repeat(either, refresh, (error) => show(status, error.message));
  }

  search.addEventListener("input", () => {
    reading.abort();
    page = null;
    clearTimeout(typing);
    typing = setTimeout(() => turnTo([null]), TYPING_MS);
  });
  previous.addEventListener("click", () => starts.length > 1 && turnTo(starts.slice(0, -1)));
  next.addEventListener("click", () => page?.next && turnTo([...starts, page.next]));
  turnTo(starts);
  return { part: element("div", element("div.tools", search, status, previous, next), body), redraw };
}
