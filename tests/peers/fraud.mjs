// A fraud team's day: the overview, the review queue, and consents. Two misses lock a voiceprint.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import {
  answer,
  api,
  field,
  finish,
  follow,
  hasFocus,
  heading,
  page,
  press,
  prompt,
  reached,
  row,
  see,
  signIn,
  signOut,
  tick,
  unfold,
  visit,
} from "./operator.mjs";

const LONG = `customer-${"0123456789abcdef".repeat(7)}`;
const standingOf = (id) => api("GET", `repositories/bank/voiceprints/${id}`);
const verify = (id, speaker, name, headers, query = "") =>
  api("POST", `repositories/bank/voiceprints/${id}/verifications${query}`, prompt(speaker, name), headers);

function enrol(id, speaker, names = ["agent-user", "vm-intro"]) {
  const files = new FormData();
  names.forEach((name) => files.append("file", new Blob([readFileSync(prompt(speaker, name))])));
  return api("POST", `repositories/bank/voiceprints/${id}/enrolments`, files);
}

for (const [id, speaker] of Object.entries({ [LONG]: "en", "0042": "fr", "0043": "it", mule: "ru" }))
  await enrol(id, speaker);
await api("PUT", "repositories/bank/groups/fraud", { watchlist: true });
await api("PUT", "repositories/bank/groups/fraud/members/mule");
await enrol("0044", "it", ["vm-forward", "dir-instr"]);
for (const tag of ["ivr-5551", "ivr-5552"]) await verify(LONG, "en", "agent-alreadyon", { "Logging-Tag": tag });
await verify(LONG, "en", "vm-saveoper", {}, "?digits=4092758");
for (const name of ["vm-forward", "dir-instr"]) await verify("0043", "fr", name, { "X-Forwarded-For": "192.0.2.1" });
await verify("0042", "ru", "vm-forward", { "Logging-Tag": "ivr-5560" });

await signIn();
await see("In bank, 5 items wait for review.");
await page.getByRole("img", { name: "Calls by time" }).locator("rect.good").first().waitFor();
await see("On a watchlist");
await reached("overview");
await field("Time").focus();
await page.keyboard.press("ArrowDown");
await page.keyboard.press("ArrowDown");
await see("in 30 days");
await hasFocus("Time", "combobox");
await unfold("The figures");
await reached("overview-month");

await follow("Open the queue");
await row(/claimed to be 0042 matched mule on the watchlist fraud, with a score of 0\.\d\d.*ivr-5560/).waitFor();
await reached("reviews");
await press("Dismiss", row("Failed challenge"));
await row("Failed challenge").waitFor({ state: "detached" });
await hasFocus("Replay", "link");

const party = (id) => page.getByRole("region", { name: "What happened" }).getByRole("row").filter({ hasText: id });
await follow("Watchlist hit");
await row("mule").getByText("watchlisted").waitFor();
await party("0042").getByText("claimed", { exact: true }).waitFor();
await reached("review");
await field("Note").fill("The customer says that she did not call.");
await tick("Suspend");
await press("Confirm as fraud");
await answer("suspend 0042");
await hasFocus("Confirm as fraud");
assert.equal((await standingOf("0042")).suspended, false);
await page.keyboard.press("Enter");
await answer("suspend 0042", "Confirm and suspend");
await hasFocus("Next open item", "link");
await row("0042").locator(".badge", { hasText: "suspended" }).waitFor();
await reached("review-confirmed");

await page.keyboard.press("Enter");
await heading(/Lock-out/);
await press("Dismiss");
await press("Reopen");
await see("is open.");
await follow("0043");
await press("Unlock");
await answer("new tries", "Unlock");
await hasFocus("Suspend");

await visit("Review");
await follow("Replay");
await see("First heard in call");
await reached("review-long");
await visit("Review");
await follow("Duplicate voice");
await field("Note").fill("One person with two accounts.");
await tick("0043 (has the same voice)");
await field("Put on the watchlist").selectOption("fraud");
await press("Confirm as fraud");
await reached("review-question");
await answer("shuts the customer out", "Confirm and watchlist");
await see("0044, 0043, on fraud");
await follow("0044");
await page.locator(".verdict.bad").getByText("Watchlisted").waitFor();
await see("was confirmed, and 0044, 0043 were put on the watchlist fraud");
await reached("watchlisted");
await press("Remove from fraud");
await answer("no longer be watched for", "Remove from fraud");
await hasFocus("Add to fraud");
await page.keyboard.press("Enter");
await answer("refused in every call");
assert.equal((await standingOf("0044")).watchlist, null);
await follow("bank");
await row("mule").getByText("watchlisted").waitFor();
assert.equal(await row("mule").getByText("active").count(), 0);
await reached("standings");

await visit("Enrol and test");
await field("Repository").selectOption("bank");
await field("Task").selectOption("verify");
await field("Identifier").fill(LONG);
await field("Audio").setInputFiles(prompt("ru", "dir-instr"));
await press("Send");
await see(/matches mule on the watchlist fraud, with a score of/);
await reached("trial-long");

await api("POST", "repositories", { name: "strict", require_consent: true });
await visit("Enrol and test");
await field("Repository").selectOption("strict");
await field("Identifier").fill("Zoë");
await field("Audio").setInputFiles([prompt("fr", "agent-user"), prompt("fr", "vm-intro")]);
await press("Send");
await see("has not given the consent");
await tick("The caller has consented");
await field("How it was obtained").fill("form of 3 May");
await press("Send");
await see("s of speech.");
await reached("trial-consent");

await visit("Consents");
await row("Zoë").getByText("form of 3 May").waitFor();
await field(/^Identifier$/).fill("Zoë");
await field(/^Consent/).selectOption("opted-out");
await press("Record");
await answer("cannot be undone", "Opt out and erase");
await see("The voiceprint was erased.");
await row("Zoë").getByText("opted out").waitFor();
await reached("consents");
await follow("Zoë");
await see("Zoë opted out, and the voiceprint was erased.");
await reached("opted-out");
await press("Record");
await answer("This caller opted out", "Record consent");
await page.locator(".verdict").getByText("Not enrolled", { exact: true }).waitFor();

const items = page.locator('main tbody a[href^="#review?"]');
const item = (kind) => items.filter({ hasText: kind });
await visit("Review");
await field("State").selectOption("confirmed");
await item("Duplicate voice").waitFor();
assert.deepEqual(await items.allTextContents(), ["Watchlist hit", "Duplicate voice"]);
await field("Kind").selectOption("watchlist-hit");
await item("Duplicate voice").waitFor({ state: "detached" });
await page.reload();
await item("Watchlist hit").waitFor();
assert.deepEqual([await items.count(), await field("State").inputValue()], [1, "confirmed"]);
await field("Repository").selectOption("strict");
await see("No item matches.");

// A colleague closes the item that is on the screen.
await visit("Review");
await field("Identifier").fill("0043");
await press("Search");
await item("Replay").waitFor({ state: "detached" });
assert.deepEqual(await items.allTextContents(), ["Lock-out"]);
const [lockOut] = (await api("GET", "reviews?kind=lock-out&voiceprint=0043")).items;
await api("PUT", `reviews/${lockOut.id}`, { state: "dismissed", note: "She had a cold." });
await press("Dismiss");
await see(`Lock-out ${lockOut.id} was already dismissed by token:admin`);
await see("No item matches.");
assert.equal((await api("GET", `reviews/${lockOut.id}`)).resolution.note, "She had a cold.");

// The server is asked for pages of two, so that these few items fill several.
await visit("Review");
await field("State").selectOption("any");
await item("Duplicate voice").waitFor();
await page.route(/\/v1\/reviews\?.*limit=25/, (route) =>
  route.continue({ url: route.request().url().replace("limit=25", "limit=2") }),
);
await press("Search");
await items.nth(2).waitFor({ state: "detached" });
const addresses = (await api("GET", "reviews")).items.map(({ id }) => `#review?id=${id}`);
for (let shown = 2; shown < addresses.length; shown += 2) {
  await press("Show more");
  await items.nth(shown).waitFor();
}
assert.deepEqual(await items.evaluateAll((all) => all.map((it) => it.hash)), addresses);
assert.equal(await page.getByRole("button", { name: "Show more" }).count(), 0);
await page.unrouteAll();

await assert.rejects(enrol("alias", "ru", ["vm-forward", "dir-instr"]), /watchlist/);
await visit("Review");
await field("Identifier").fill("alias");
await press("Search");
await item("Replay").waitFor({ state: "detached" });
await follow("Watchlist hit");
await party("alias").getByText("being enrolled", { exact: true }).waitFor();

const { token } = await api("POST", "tokens", { name: "auditor", role: "viewer", repositories: ["bank"] });
await signOut();
await signIn(token);
await visit("Review");
await follow("Replay");
await see("An operator has yet to look at this.");
assert.equal(await page.locator("main").getByRole("button").count(), 0);

const branch = await api("POST", "tokens", { name: "branch", role: "admin", repositories: ["bank"] });
await signOut();
await signIn(branch.token);
await visit("Backup and transfer");
await see("Into the repository");
assert.equal(await page.locator('nav a[href="#tokens"]').getAttribute("hidden"), "");
assert.equal(await page.getByRole("button", { name: "Download a backup" }).count(), 0);
await finish();
