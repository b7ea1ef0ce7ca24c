// The agent's panel, and the console's pages for live calls and events. The third argument is an origin that may embed
// the panel, and the fourth is one that may not.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import WebSocket from "ws";
import {
  answer,
  api,
  field,
  finish,
  follow,
  page,
  press,
  reached,
  row,
  see,
  signIn,
  unfold,
  url,
  visit,
  voices,
} from "./operator.mjs";

const [desk, stranger] = process.argv.slice(4);
const HOSTILE = `<img/src=x/onerror="window.broken=1">`;
const headers = { Authorization: `Bearer ${process.env.TOKEN}` };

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

const view = page.frameLocator("iframe");
const pressInPanel = (name) => view.getByRole("button", { name, exact: true }).press("Enter");

async function shows(words, tone) {
  await view.locator(`.verdict.${tone}`).getByText(words, { exact: true }).waitFor();
  await reached(`panel-${words.toLowerCase().replace(/\W+/g, "-")}`, page.frames()[1]);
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
await pressInPanel("Claim");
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
await pressInPanel("Opt out");
await pressInPanel("Opt out and erase");
await view.getByText(/only an operator/).waitFor();
await reached("panel-refusal", page.frames()[1]);

const second = await call(HOSTILE);
await embed(desk, second);
await view.getByLabel("Customer").fill("fr");
await pressInPanel("Enrol");
await shows("Consent needed", "warn");
await pressInPanel("Record consent");
second.say("fr", 0, 7);
await view.locator('progress:not([value="0"])').waitFor();
await shows("Enrolling", "plain");
second.say("fr", 7, 20);
await shows("Enrolled", "plain");
await pressInPanel("Opt out");
await reached("panel-asks-twice", page.frames()[1]);
await pressInPanel("Opt out and erase");
await shows("Opted out", "warn");

const third = await call("third", "+15555550177");
third.say("ru", 0, 12);
await embed(desk, third);
await shows("Fraud alert", "bad");

await signIn();
await visit("Live calls");
await see(HOSTILE);
const fourth = await call("fourth", "+15555550188");
fourth.say("en", 30, 40);
await see("+15555550188");
await unfold("A token that opens");
await press("Make a token");
await see("Copy the token now");
await reached("streams");
await field("Caller's number").fill("15555550123");
await press("Search");
await page.getByText("+15555550188").waitFor({ state: "detached" });
await follow("+15555550123");
await see("in a live call was withdrawn: speaker changed.");
await press("Make an agent's panel");
await see("/panel#");
await reached("stream");
first.say("en", 50, 65);
await page.locator(".verdict.good").waitFor();
await press("Stop listening");
await answer("no further verdict", "Stop listening");
await see("No longer listening");

await visit("Events");
await api("PUT", `streams/${(await api("GET", "streams?call_id=third")).items[0].id}/claim`, {
  repository: "bank",
  voiceprint: "ru",
});
await row("ru").getByText("rejected").waitFor();
await field("Name").fill("desk");
await field("URL").fill(`${desk}/events`);
await press("Create");
await see(/^whsec_/);
await press("Test");
await see("desk took the test event.");
await reached("webhooks");
await press("Delete");
await answer("never sent", "Delete");
await see("No webhook yet.");

[second, third, fourth].forEach(({ socket }) => socket.close());
await finish();
