// Fills a node with one call of 100,000 legs and 10,000 other calls, and times the status page on it.
//
//     node tests/browser/scale.js URL

import { apiOf, openBrowser } from "./browser.js";

const LEGS = 100_000;
const CALLS = 10_000;
const BATCH = 2000;

const url = new URL(process.argv[2]).origin;
const api = apiOf(url, "none");
const id = (prefix, number) => `${prefix}-${String(number).padStart(6, "0")}`;

// Without floor addresses and speech, the node sends these members nothing.
const leg = (number) => [
  "PUT",
  `/v1/calls/all/legs/${id("leg", number)}?create=true`,
  { user: `sip:${id("user", number)}@example`, media: `127.${1 + (number >> 16)}.${(number >> 8) & 255}.${number & 255}:9` },
];
const call = (number) => ["PUT", `/v1/calls/${id("call", number)}`, { timers_ms: { t4: 0 } }];
for (const [make, count] of [[leg, LEGS], [call, CALLS]]) {
  for (let first = 0; first < count; first += BATCH) {
    await api(...Array.from({ length: BATCH }, (_, index) => make(first + index)));
  }
}

const { browser, page, faults } = await openBrowser(url);
async function time(what, act, name) {
  const start = performance.now();
  await act();
  const isShown = (name) => [...document.querySelectorAll("td a")].some((link) => link.textContent === name);
  while (!(await page.evaluate(isShown, name))) {
    if (performance.now() - start > 30_000) throw new Error(`${name} is not shown: ${faults}`);
    await page.waitForTimeout(10);
  }
  console.log(`${what}: ${Math.round(performance.now() - start)} ms`);
}
const search = (text) => () => page.getByRole("searchbox").last().fill(text);
try {
  await time("opening the page", () => page.goto(url), "all");
  await time("finding the last call", search(id("call", CALLS - 1)), id("call", CALLS - 1));
  const findUser = () => page.getByRole("searchbox", { name: "Search users" }).fill(id("user", LEGS - 1));
  await time("finding the last user", findUser, `sip:${id("user", LEGS - 1)}@example`);
  await time("opening the large call", () => page.goto(`${url}/#call=all`), id("leg", 0));
  await time("its next page", () => page.getByRole("button", { name: "Next" }).press("Enter"), id("leg", 25));
  await time("finding its last member", search(id("user", LEGS - 1)), id("leg", LEGS - 1));
} finally {
  await browser.close();
}
