// The status page while calls come and go, crowds ask for the floor, and the node restarts. tests/node/status_page.rs
// starts an empty node without a store, and restarts it when this script asks it to.
//
//     node busy-node.js URL LOOPBACK-IP

import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { act, apiOf, findersOf, openBrowser } from "./browser.js";

const [url, ip] = process.argv.slice(2);
const api = apiOf(url, "none");
const { browser, page, faults } = await openBrowser(url);
const { see, link } = findersOf(page);
const handset = createSocket("udp4").bind(0, ip).unref();
await once(handset, "listening");

let lastPort = 100;
const putCall = (call, body = {}) => ["PUT", `/v1/calls/${call}`, body];
const putLeg = (call, leg, body) => [
  "PUT",
  `/v1/calls/${call}/legs/${leg}?create=true`,
  { user: `sip:${leg}@example`, media: `${ip}:${(lastPort += 2)}`, ...body },
];
const open = (fragment) => page.evaluate((fragment) => (location.hash = fragment), fragment);
const searchBox = (noun) => page.getByRole("searchbox", { name: `Search ${noun}` });
const focusedText = () => page.evaluate(() => document.activeElement.textContent);

async function theFocusStaysOnItsRow() {
  await api(putCall("m"), putCall("n"));
  await page.goto(url);
  await link("m").focus();
  await api(putCall("a"));
  await link("a").waitFor();
  assert.equal(await focusedText(), "m");
  await api(["DELETE", "/v1/calls/a"], ["DELETE", "/v1/calls/m"]);
  await link("m").waitFor({ state: "detached" });
  assert.equal(await page.evaluate(() => document.activeElement.matches("section div")), true, "no other call has the focus");
}

async function aUserIsFoundAndBackKeepsTheSearch() {
  const user = "sip:engine-7@example";
  await api(putLeg("fire", "x1", { user }), putLeg("fire", "x2"), putLeg("police", "y1", { user, hold: true }));
  await searchBox("calls").fill("poli");
  await searchBox("users").fill("ENGINE-7");
  await see("tr", user, "police", "y1", "cannot hear");
  assert.equal(await link(user).count(), 2);
  await link(user).first().click();
  await see(".member", "x1", "Nothing has come from it");
  await see("tr", "x2");
  assert.equal(await page.locator("main :is(.warn, .bad)").count(), 0, "a silent listener is no fault");

  await searchBox("members").fill("x2");
  await link("x2").click();
  await see(".member", "x2");
  await page.getByRole("link", { name: "Calls" }).click();
  await searchBox("calls").waitFor();
  await page.goBack();
  assert.equal(await searchBox("members").inputValue(), "x2");
  await page.goBack();
  await page.goBack();
  assert.deepEqual([await searchBox("calls").inputValue(), await searchBox("users").inputValue()], ["poli", "ENGINE-7"]);
  await see("tr", user, "y1");
}

async function onlyDeceptiveNamesAreEscaped() {
  const names = JSON.parse(readFileSync(new URL("../fixtures/shown-names.json", import.meta.url)));
  await api(...names.map(([user], index) => putLeg("names", 10 + index, { user })));
  await open("call=names");
  await link("10").waitFor();
  assert.deepEqual(await page.locator("td[data-heading=User]").allTextContents(), names.map(([, shown]) => shown));
}

async function aTalkerWhoSendsNothingIsMarked() {
  const own = { media: `${ip}:${handset.address().port}`, rtcp_mux: true };
  const [, { local }] = await api(putCall("room", { kind: "ambient", talker: "mic" }), putLeg("room", "mic", own), putLeg("room", "ear"));
  const report = [0x80, 201, 0, 1, 0, 0, 0, 7];
  let sequence = 0;
  const speech = () => [0x80, 96, ++sequence >> 8, sequence, 0, 0, 0, 0, 0, 0, 0, 7, 1];
  let packet = () => report;
  const [host, port] = local.media.split(":");
  const sending = setInterval(() => handset.send(Buffer.from(packet()), Number(port), host), 100).unref();
  await open("call=room&leg=mic");
  await see(".talkers", "sip:mic@example", "sends nothing");
  await see("tr", "mic", "sends nothing");
  await see(".member", "It has the floor, and no speech comes from it");
  packet = speech;
  await see("tr", "mic", "talking");
  assert.doesNotMatch(await page.locator(".talkers").innerText(), /sends nothing/);
  clearInterval(sending);
}

async function denialsLeaveTheTalkerInTheTimeline() {
  const crowd = Array.from({ length: 30 }, (_, index) => `crowd-${index}`);
  await api(putLeg("busy", "chief"), ...crowd.map((leg) => putLeg("busy", leg, { receive_only: true })));
  await open("call=busy");
  await api(act("busy", "request", "chief"), act("busy", "release", "chief"));
  for (let round = 0; round < 22; round++) await api(...crowd.map((leg) => act("busy", "request", leg)));
  await see(".events li", "657 earlier denials");
  await see(".events li", "sip:chief@example granted");
  await see(".chart", "sip:chief@example", "more");
  assert.equal(await page.locator(".lane .talk").count(), 1);
}

async function nothingIsCutOnAPhone() {
  await page.setViewportSize({ width: 360, height: 740 });
  for (const [fragment, last] of [["", "busy"], ["call=police&leg=y1", "y1"]]) {
    await open(fragment);
    await see("tr", last);
    await page.locator(fragment ? ".member td" : "td[data-heading=p50]").first().waitFor();
    const cut = () => [...document.querySelectorAll("html, .scroll")].filter((part) => part.scrollWidth > part.clientWidth).length;
    assert.equal(await page.evaluate(cut), 0);
  }
  const heading = await page.locator("td").last().evaluate((cell) => getComputedStyle(cell, "::before").content);
  assert.equal(heading, '"Dropped"');
}

async function theNoticeOfLostCallsGoesByItself() {
  assert.deepEqual(faults, []);
  console.log("restart the node");
  await see("#notice", "lost its calls");
  await page.clock.setFixedTime(Date.now() + 6 * 60_000);
  await page.locator("#notice:empty").waitFor({ state: "attached" });
}

try {
  await theFocusStaysOnItsRow();
  await aUserIsFoundAndBackKeepsTheSearch();
  await onlyDeceptiveNamesAreEscaped();
  await aTalkerWhoSendsNothingIsMarked();
  await denialsLeaveTheTalkerInTheTimeline();
  await nothingIsCutOnAPhone();
  await theNoticeOfLostCallsGoesByItself();
} catch (error) {
  console.error(error, faults, await page.locator("body").innerText());
  process.exitCode = 1;
} finally {
  await browser.close();
}
