// Starts the system's Chromium and sends requests to a node's API, for the other scripts in this directory.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

const TIMEOUT_MS = 20_000;

/** `faults` collects errors in the console, and requests to any host but the node at `url`. Those are blocked. */
export async function openBrowser(url, options = {}) {
  const found = process.env.PATH.split(delimiter).map((directory) => join(directory, "chromium")).find(existsSync);
  const executablePath = process.env.CHROMIUM ?? found;
  assert(executablePath, "this test needs `chromium`, which is missing: tests/run installs it");
  const args = ["--disable-gpu", "--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*"];
  const browser = await chromium.launch({ executablePath, args });
  const page = await browser.newPage({ viewport: { width: 1180, height: 800 }, ...options });
  page.setDefaultTimeout(TIMEOUT_MS);
  const faults = [];
  page.on("console", (message) => ["error", "warning"].includes(message.type()) && faults.push(message.text()));
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`));
  await page.route(
    (target) => target.origin !== url,
    (route) => {
      faults.push(`a request for ${route.request().url()}`);
      return route.abort();
    },
  );
  return { browser, page, faults };
}

/** Makes a function that carries out requests, each `[method, path, body]`, and returns their replies. */
export function apiOf(url, token) {
  return async (...list) => {
    const body = JSON.stringify({ requests: list.map(([method, path, body]) => ({ method, path, body })) });
    const response = await fetch(`${url}/v1/batch`, { method: "POST", headers: { Authorization: `Bearer ${token}` }, body });
    const { responses } = await response.json();
    return responses.map(({ status, body }) => (assert(status < 300, JSON.stringify(body)), body));
  };
}

/** The request that acts on a call's floor. */
export const act = (call, action, leg) => ["POST", `/v1/calls/${encodeURIComponent(call)}/floor`, { action, leg }];

/** `see` waits until one of these elements has all of the texts. `link` finds a link in a table. */
export const findersOf = (page) => ({
  see: (selector, ...texts) => texts.reduce((found, hasText) => found.filter({ hasText }), page.locator(selector)).first().waitFor(),
  link: (name) => page.locator("td").getByRole("link", { name, exact: true }),
});
