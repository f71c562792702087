// An operator's visit to the status page. tests/node/status_page.rs creates the calls, and restarts the node when
// this script asks it to.
//
//     node status-page.js URL TOKEN BOB'S-MEDIA-ADDRESS

import assert from "node:assert/strict";
import { once } from "node:events";
import { act, apiOf, findersOf, openBrowser } from "./browser.js";

const [url, token, bobsAddress] = process.argv.slice(2);
const api = apiOf(url, token);
const { browser, page, faults } = await openBrowser(url);
const { see, link } = findersOf(page);
const addresses = [];
page.on("request", (request) => addresses.push(request.url()));

/** The browser reports each failed request as a console error, so the expected failures are removed from the list. */
function assertNoFaults(except = /^$/) {
  assert.deepEqual(faults.splice(0).filter((fault) => !except.test(fault)), []);
}

async function theTokenIsAskedFor() {
  const response = await page.goto(url);
  assert.match(response.headers()["content-security-policy"], /^default-src 'none'/);
  await page.getByLabel("Token").waitFor();
  assert.equal(await page.locator("main, #state").allInnerTexts().then((texts) => texts.join("")), "");
  await page.keyboard.type("wrong\n");
  await see("#refusal", "refused");
  await page.keyboard.type(`${token}\n`);
  await see("#state", "active", "store up", "draining", "32 calls");
  await see("section", "Workers", "CPU", "p99.9", /\d [µm]s/);
  assertNoFaults(/status of 401/);
}

async function callsArePagedAndSearched() {
  await link("fire").waitFor();
  await page.getByRole("button", { name: "Next" }).press("Enter");
  await link("spare-29").waitFor();
  assert.equal(await link("fire").count(), 0);
  await page.keyboard.type("/BRIGADE");
  await see("tr", "fire", "sip:brigade@example", /4$/);
  assert.equal(await page.locator("td a").count(), 1);
  await link("fire").press("Enter");
}

async function theFloorIsLive() {
  await see(".talkers", "alice");
  await see(".events li", "sip:alice@example.org granted");
  await api(act("fire", "request", "bob"));
  await see(".events li", "sip:bob@example.org queued (position 1)");
  await see(".queue", "sip:bob@example.org");
  await api(act("fire", "release", "alice"));
  await see(".talkers", "sip:bob@example.org");
  await see(".label", "sip:bob@example.org");
  await page.locator(".lane").nth(1).locator(".wait + .talk").waitFor();
}

async function aMemberIsExplained() {
  await link("bob").press("Enter");
  await see(".member", `by unicast to ${bobsAddress}`);
  await see(".member tr", "media", bobsAddress, /just now|s ago/);
  await see(".member tr", "floor", "never");
  await see(".member tr", "malformed", "1");
  await see("tr", "carol", "cannot hear");
  await see("tr", "dave", "may not hear");
  assert.equal(await page.locator("td .badge", { hasText: "hear" }).count(), 2);
  await link("carol").click();
  await see(".member", "No speech is sent to it: it is on hold");
  await link("dave").click();
  await see(".member", "may be behind 127.0.0.77");
}

async function idsAreText() {
  const markup = `<img src=//192.0.2.1/x onerror=alert(1)>"'&amp;/?#%2F+ \u2069\u202e\u2028x`;
  const escaped = markup.replace("\u2069\u202e\u2028", String.raw`\u{2069}\u{202e}\u{2028}`);
  const legs = [markup, "__proto__", ".", " "];
  const path = (leg) => `/v1/calls/../legs/${encodeURIComponent(leg)}`;
  const put = (leg, index) => ["PUT", path(leg), { user: markup, media: `${bobsAddress.split(":")[0]}:${9 + 2 * index}` }];
  await api(["PUT", "/v1/calls/..", { group: markup }], ...legs.map(put), act("..", "request", markup));
  await page.getByRole("link", { name: "Calls" }).click();
  await page.getByRole("searchbox", { name: "Search calls" }).fill(markup);
  await link("..").click();
  await page.locator(".talkers a").click();
  await see(".member", "by unicast");
  await see(".events li", "granted");
  await link("__proto__").waitFor();
  for (const place of [".talkers", ".label", ".events", ".member h2"]) {
    assert.equal(await page.locator(`${place} bdi`).first().textContent(), escaped, place);
  }
  assert.equal(await page.locator("img").count(), 0);
  await link(".").click();
  await see(".member", ":13");
  await link(String.raw`\u{20}`).click();
  await see(".member", ":15");
}

async function aRestartIsSurvived() {
  await page.evaluate(() => (location.hash = "call=fire"));
  await see(".events li", /bob\S* granted/);
  assertNoFaults();
  console.log("stop the node");
  await see("#notice", "does not answer");
  console.log("start the node");
  await once(process.stdin, "data");
  await api(act("fire", "request", "alice"));
  await see(".events", /alice\S* granted.*may be missing.*bob\S* granted/);
  assert.equal(await page.locator(".events li", { hasText: "may be missing" }).count(), 1);
  await see(".talkers", "alice");
  await see("#notice", "restarted", "kept its calls");
  await page.getByRole("button", { name: "Dismiss" }).click();
  await page.locator("#notice:empty").waitFor({ state: "attached" });
  assertNoFaults(/net::ERR_/);
}

async function theTokenLastsUntilItIsForgotten() {
  await page.reload();
  await see(".talkers", "alice");
  await page.getByRole("button", { name: "Forget the token" }).click();
  assert.doesNotMatch(await page.content(), /alice/);
  assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length + document.cookie.length), 0);
  assert.deepEqual([...addresses, page.url()].filter((address) => address.includes(token)), []);
  assertNoFaults();
}

try {
  await theTokenIsAskedFor();
  await callsArePagedAndSearched();
  await api(["PATCH", "/v1/node", { draining: false }]);
  await theFloorIsLive();
  await aMemberIsExplained();
  await idsAreText();
  await aRestartIsSurvived();
  await theTokenLastsUntilItIsForgotten();
} catch (error) {
  console.error(error, faults, await page.locator("body").innerText());
  process.exitCode = 1;
} finally {
  await browser.close();
  process.stdin.destroy();
}
