// Asks for the token, and shows the view that the address names.

import { node, setToken } from "./api.js";
import { callView } from "./call.js";
import { callsView, usersView } from "./calls.js";
import { visible } from "./dom.js";
import { watchNode, workersView } from "./node.js";

const [state, notice, signIn, field, refusal, forget] = ["state", "notice", "sign-in", "token", "refusal", "forget"].map(
  (id) => document.getElementById(id),
);
const main = document.querySelector("main");

/** The first of these aborts all reading from the node, and the second only that of the current view. */
let visit = new AbortController();
let view = new AbortController();
let shown = null;

/** Stores the token, or without an argument reads it. If the browser forbids storage, the token lasts until a reload. */
function keptToken(text) {
  try {
    if (text === null) sessionStorage.removeItem("token");
    else if (text) sessionStorage.setItem("token", text);
    return sessionStorage.getItem("token");
  } catch {
    return null;
  }
}

function open(token) {
  visit.abort();
  visit = new AbortController();
  setToken(token);
  signIn.hidden = true;
  forget.hidden = !token;
  watchNode(visit.signal, state, notice, () => {
    keptToken(token);
    route();
  });
}

function askForToken(why) {
  visit.abort();
  shown = null;
  setToken(null);
  keptToken(null);
  for (const part of [state, notice, main]) part.replaceChildren();
  document.title = "floorplane";
  refusal.textContent = why;
  [signIn.hidden, forget.hidden] = [false, true];
  field.focus();
}

function route() {
  if (visit.signal.aborted) return;
  const fragment = new URLSearchParams(location.hash.slice(1));
  const call = fragment.get("call") || null;
  if (shown?.call !== call) {
    view.abort();
    view = new AbortController();
    const signal = AbortSignal.any([visit.signal, view.signal]);
    shown = { call, ...(call ? callView(signal, call) : { parts: [workersView(signal), usersView(signal), callsView(signal)] }) };
    main.replaceChildren(...shown.parts);
    document.title = call ? `${visible(call)} · floorplane` : "floorplane";
  }
  shown.select?.(fragment.get("leg") || null);
}

node.addEventListener("unauthorized", () => {
  if (signIn.hidden) askForToken(forget.hidden ? "" : "The node has refused that token.");
});
signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  open(field.value.trim());
  field.value = "";
});
forget.addEventListener("click", () => askForToken(""));
addEventListener("hashchange", route);
addEventListener("keydown", (event) => {
  const search = main.querySelector("section:last-child input[type=search]");
  if (event.key !== "/" || !search || event.target.matches("input") || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  search.focus();
});

open(keptToken());
