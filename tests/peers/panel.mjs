// Drives the agent's panel and the console's live pages: node panel.mjs URL VOICES DESK STRANGER, with the token in TOKEN.
// DESK is an origin that may embed the panel, and STRANGER one that may not.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import WebSocket from "ws";
import { launch } from "./browser.mjs";

const [url, voices, desk, stranger] = process.argv.slice(2);
const HOSTILE = `<img/src=x/onerror="window.broken=1">`;
const headers = { Authorization: `Bearer ${process.env.TOKEN}` };
const api = async (method, path, json) =>
  (await fetch(`${url}/v1/${path}`, { method, headers, body: JSON.stringify(json) })).json();

async function call(id, caller) {
  const query = new URLSearchParams({ rate: 8000, call_id: id, ...(caller && { caller }) });
  const socket = new WebSocket(`${url.replace("http", "ws")}/stream/pcm?${query}`, { headers });
  await once(socket, "open");
  let stream;
  while (!stream) [stream] = (await api("GET", `streams?call_id=${encodeURIComponent(id)}`)).items;
  const say = (speaker, from, to) =>
    socket.send(readFileSync(`${voices}/${speaker}/demo-instruct.wav`).subarray(44 + 16000 * from, 44 + 16000 * to));
  return { say, socket, panel: url + (await api("POST", `streams/${stream.id}/panel`, { repository: "bank" })).path };
}

const browser = await launch();
const page = await browser.newPage({ viewport: { width: 380, height: 400 }, locale: "en-GB" });
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("dialog", (dialog) => dialog.accept());
let view = page.frameLocator("iframe");
const see = (text) =>
  view
    .getByText(text, { exact: typeof text === "string" })
    .first()
    .waitFor();
const press = (name) => view.getByRole("button", { name, exact: true }).press("Enter");

async function reached(name) {
  assert.equal(await view.locator("main img").count(), 0);
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, fullPage: true });
  console.log(name);
}

async function shows(words, tone) {
  await view.locator(`.verdict.${tone}`).getByText(words, { exact: true }).waitFor();
  await reached(`panel-${words.toLowerCase().replace(/\W+/g, "-")}`);
}

async function embed(origin, { panel }) {
  await page.goto(origin);
  await page.setContent(`<iframe width="360" height="380" sandbox="allow-scripts allow-same-origin" src="${panel}">`);
}

const first = await call("first", "+15555550123");
const refusal = page.waitForEvent("console", (message) => message.text().includes("frame-ancestors"));
await embed(stranger, first);
await refusal;

await embed(desk, first);
first.say("en", 0, 4);
await shows("Who is calling?", "plain");
await view.getByLabel("Customer").fill(HOSTILE);
await press("Claim");
await shows("Not enrolled", "warn");
await view.getByLabel("Customer").fill("en");
await view.getByLabel("Customer").press("Enter");
first.say("en", 4, 10);
await shows("Verified", "good");
await page.route("**/v1/streams/*", (route) => route.abort());
await shows("No verdict", "warn");
await page.unrouteAll();
first.say("it", 0, 15);
await shows("Not verified", "bad");
await press("Opt out");
await press("Opt out and erase");
await see(/only an operator/);
await reached("panel-refusal");

const second = await call(HOSTILE);
await embed(desk, second);
await view.getByLabel("Customer").fill("fr");
await press("Enrol");
await shows("Consent needed", "warn");
await press("Record consent");
second.say("fr", 0, 7);
await view.locator('progress:not([value="0"])').waitFor();
await shows("Enrolling", "plain");
second.say("fr", 7, 20);
await shows("Enrolled", "plain");
await press("Opt out");
await reached("panel-asks-twice");
await press("Opt out and erase");
await shows("Opted out", "warn");

const third = await call("third", "+15555550177");
third.say("ru", 0, 12);
await embed(desk, third);
await shows("Fraud alert", "bad");

view = page;
await page.setViewportSize({ width: 1280, height: 760 });
await page.goto(`${url}/#streams`);
await page.getByLabel("Token").fill(process.env.TOKEN);
await press("Sign in");
await see(HOSTILE);
const fourth = await call("fourth", "+15555550188");
fourth.say("en", 30, 40);
await see("+15555550188");
await reached("streams");
await page.getByLabel("Caller's number").fill("15555550123");
await press("Search");
await page.getByText("+15555550188").waitFor({ state: "detached" });
await page.getByRole("link", { name: "+15555550123" }).press("Enter");
await see("verdict-withdrawn");
await reached("stream");
first.say("en", 50, 65);
await see("Verified");
await press("Stop listening");
await see("No longer listening");

await page.getByRole("link", { name: "Webhooks" }).press("Enter");
await page.getByLabel("Name").fill("desk");
await page.getByLabel("URL").fill(`${desk}/events`);
await press("Create");
await see(/^whsec_/);
await press("Test");
await see("desk took the test event.");
await reached("webhooks");
await press("Delete");
await see("No webhook yet.");

assert.deepEqual(faults, []);
[second, third, fourth].forEach(({ socket }) => socket.close());
await browser.close();
console.log("done");
