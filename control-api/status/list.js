// A list of the API, with a search and one page at a time. The node searches, so the list may be of any length.

import { read, repeat } from "./api.js";
import { element, show, table } from "./dom.js";

const PAGE = 25;
const TYPING_MS = 150;

/**
 * `part` shows the list at `path`. `redraw` is for when `columns` would now make other cells.
 * `complete` may add to the items of a page. With `needsSearch`, nothing is listed until there is text to search for.
 */
export function listView(signal, { path, query = {}, noun, hint, columns, complete, needsSearch }) {
  const label = `Search ${noun}`;
  const search = element("input", { type: "search", "aria-label": label, placeholder: `${label} ${hint}` });
  const [previous, next] = ["Previous", "Next"].map((text) => element("button", { type: "button" }, text));
  const [body, status] = [element("div"), element("span.quiet", { role: "status" })];
  const paging = element("span.paging", status, previous, next);
  search.value = history.state?.[path]?.search ?? "";
  /** Where each page starts, up to the one that is shown. */
  let starts = history.state?.[path]?.starts ?? [null];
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
    return { items: complete ? await complete(signal, items) : items, next: after };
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

  /** Keeps the search and the page in the browser's history, so that Back and a reload return to them. */
  function remember() {
    history.replaceState({ ...history.state, [path]: { search: search.value, starts } }, "");
  }

  function turnTo(pages) {
    if (signal.aborted) return;
    reading.abort();
    reading = new AbortController();
    [starts, page] = [pages, null];
    remember();
    paging.hidden = Boolean(needsSearch) && !search.value.trim();
    if (paging.hidden) return show(body);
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
    starts = [null];
    remember();
    clearTimeout(typing);
    typing = setTimeout(() => turnTo(starts), TYPING_MS);
  });
  previous.addEventListener("click", () => starts.length > 1 && turnTo(starts.slice(0, -1)));
  next.addEventListener("click", () => page?.next && turnTo([...starts, page.next]));
  // Opening a member makes a new entry in the history, and leaves this list on the page.
  addEventListener("hashchange", remember, { signal });
  turnTo(starts);
  return { part: element("div", element("div.tools", search, paging), body), redraw };
}
