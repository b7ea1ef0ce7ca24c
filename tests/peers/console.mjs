// Repositories, enrolling and testing, a voiceprint's page, and the audit trail.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import {
  answer,
  downloaded,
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
  signOut,
  unfold,
  url,
  visit,
  width,
} from "./operator.mjs";

const HOSTILE = `<img src=x onerror="window.broken=1">/?#&`;

async function send(task, id, files) {
  await field("Task").selectOption(task);
  if (id) await field("Identifier").fill(id);
  if (files) await field("Audio").setInputFiles(files);
  await press("Send");
}

/** As a web page of a bank would: in slices, so that the file never learns its own length. */
async function recordInTheBrowser(mimeType) {
  const recorder = new MediaRecorder(await navigator.mediaDevices.getUserMedia({ audio: true }), { mimeType });
  const slices = [];
  recorder.addEventListener("dataavailable", ({ data }) => slices.push(data));
  recorder.start(500);
  setTimeout(() => recorder.stop(), 4000);
  await new Promise((stopped) => recorder.addEventListener("stop", stopped));
  recorder.stream.getTracks().forEach((track) => track.stop());
  return [...new Uint8Array(await new Blob(slices).arrayBuffer())];
}

await page.goto(url);
await see("admin-token");
await page.keyboard.type("wrong\n");
await see("does not know that token");
await reached("sign-in");
await page.keyboard.type(`${process.env.TOKEN}\n`);
await see("No scores yet");
await see("Nothing needs attention");
await reached("overview-empty");
if (width < 600) {
  assert.ok((await page.locator("body > header").boundingBox()).height < 70, "the navigation takes one row");
  await press("Menu");
  await reached("menu");
}

await visit("Repositories");
await field("Name").fill("no spaces");
await press("Create");
await see("name is up to 64 letters");
await field("Name").fill("retail");
await page.keyboard.press("Enter");
await see("No voiceprints yet");
await see("until 25 more voices have enrolled");
await field("Group name").fill("staff");
await press("Add group");
await row("staff").waitFor();
await hasFocus("Add group");
await press("Make watchlist");
await answer("refused in every call", "Make watchlist");
await hasFocus("Make ordinary");
await field("Group name").fill("staff");
await press("Add group");
await see("already a group named staff");
await press("Make ordinary");
await answer("no longer be watched for", "Make ordinary");
await hasFocus("Make watchlist");

await see("About 1 impostor in 100 is accepted");
await field("Threshold").fill("-1");
await see("This threshold is reckless");
await press("Save");
await reached("reckless-question");
await answer("Every impostor is accepted", "Save anyway");
await see("Reckless threshold");
await reached("reckless");
await field("Threshold").fill("0.6");
await press("Save");
await see("Saved. About 1 impostor in");
await page.getByText("Reckless threshold").waitFor({ state: "detached" });
await hasFocus("Save");

await visit("Enrol and test");
await see("The result will appear here");
await field("Repository").selectOption("retail");
await send("enrol", HOSTILE, { name: "notes.wav", mimeType: "audio/wav", buffer: Buffer.from("not audio") });
await page.getByRole("alert").waitFor();
for (const [id, speaker] of [
  [HOSTILE, "en"],
  ["0042", "it"],
]) {
  await send("enrol", id, [prompt(speaker, "agent-user"), prompt(speaker, "vm-intro")]);
  await page.getByRole("link", { name: id }).waitFor();
}
await send("verify", HOSTILE, prompt("fr", "vm-forward"));
await see("rejected");
await press("Record from the microphone");
await see("Stop recording");
await page.waitForTimeout(4500);
await page.keyboard.press("Enter");
await page.waitForFunction(() => document.querySelector("[type=file]").files[0].name === "microphone.wav");
await send("identify");
await row(HOSTILE).getByText("accepted").waitFor();
await reached("trial");
const counted = (numbers) => {
  const files = numbers.map((number) => prompt("en", `digits/${number}`));
  return { name: "counted.flac", mimeType: "audio/flac", buffer: execFileSync("sox", [...files, "-t", "flac", "-"]) };
};
await field("Repository").selectOption("default");
await send("enrol", "0041", counted([11, 12, 13, 14, 15, 16, 17, 18, 19]));
await page.getByRole("link", { name: "0041" }).waitFor();
await field("Task").selectOption("verify");
await press("New challenge");
await see(/^Say: (\d ){6}\d$/);
await field("Digits to say").fill("409 275");
await send("verify", "0041", counted([4, 0, 9, 2, 7, 5]));
await see("challenge passed");
await see("accepted");
await reached("challenge");
await field("Digits to say").fill("409276");
await send("verify");
await see("not the digits of the challenge");
await visit("Repositories");
await follow("retail");
await page.getByRole("cell", { name: "All voices" }).waitFor();
assert.equal(await page.locator("polygon.band").count(), 1);
await reached("false-accepts");
await visit("Enrol and test");
await field("Repository").selectOption("retail");
await send("enrol", "0043", [prompt("it", "agent-user"), prompt("it", "vm-intro")]);
await see("The same voice is enrolled as");
await follow("0043");
await page.getByRole("heading", { name: "retail / 0043" }).waitFor();
await visit("Enrol and test");
await field("Repository").selectOption("default");
const turns = ["ru", "fr"].flatMap((speaker) => ["agent-user", "vm-intro"].map((name) => prompt(speaker, name)));
const call = execFileSync("sox", ["-V1", ...turns, "-t", "flac", "-"]);
await send("enrol", "0044", { name: "call.flac", mimeType: "audio/flac", buffer: call });
await see("The audio holds 2 voices");
await press("Enrol speaker 2");
await page.getByRole("cell", { name: "speaker 1" }).waitFor();
await see("chosen");
await reached("speakers");
await send("verify", "0044", prompt("fr", "vm-forward"));
await see("accepted");
await field("Repository").selectOption("retail");
for (const mimeType of ["audio/webm", "audio/mp4"]) {
  const buffer = Buffer.from(await page.evaluate(recordInTheBrowser, `${mimeType};codecs=opus`));
  const answer = page.waitForResponse(/identifications/);
  await send("identify", undefined, { name: "recording", mimeType, buffer });
  const { id, speech_seconds, flaws } = await (await answer).json();
  assert.deepEqual([id, speech_seconds > 2, flaws], [HOSTILE, true, []], mimeType);
}
await visit("Repositories");
await follow("retail");

await follow(HOSTILE);
await press("Add to staff");
await hasFocus("Remove from staff");
await page.keyboard.press("Enter");
await hasFocus("Add to staff");
await press("Suspend");
await answer("Nobody is accepted", "Suspend");
await hasFocus("Resume");
await field("How it was obtained").fill(HOSTILE);
await press("Record");
await see(`${HOSTILE} gave consent.`);
await field(/^Consent/).selectOption("withdrawn");
await press("Record");
await answer("no longer used", "Withdraw");
await see(`The consent of ${HOSTILE} was withdrawn.`);
await reached("voiceprint");
await unfold("ResourceID");
await field("Client of the data service").fill("loopback");
await press("Issue or show");
await see("urn:voxverify:resource:");
await press("Revoke");
await answer("subscriptions", "Revoke");
await see("loopback has lost its ResourceID");
await press("Resume");
await answer("again", "Resume");
await hasFocus("Suspend");
await follow("retail");
await row(HOSTILE).getByText("consent withdrawn").waitFor();
await reached("repository");
await press("Delete", row("staff"));
await answer("Its voiceprints stay", "Delete");
await see("No groups yet");
await field("Identifier contains").fill("nobody");
await page.keyboard.press("Enter");
await see("No voiceprint matches");
await visit("Repositories");
await reached("repositories");

await visit("Audit trail");
await press("Check the hash chain");
await see("intact");
await unfold("was suspended");
await reached("audit");
assert.match((await downloaded("Export CSV")).buffer.toString(), /suspended.*onerror/);
await unfold("More filters");
await field("Repository").fill("retial");
await page.keyboard.press("Enter");
await see('no such repository: "retial"');

await visit("Accuracy");
await page.locator("polyline").nth(2).waitFor({ state: "attached" });
await reached("accuracy");
await field("Open a report").setInputFiles({ name: "other.json", mimeType: "text/plain", buffer: Buffer.from("{}") });
await see("not a report");

await visit("Overview");
await see("threshold 0.6");
await press("Hang up");
await answer("mid-call", "Hang up");
await see("No MRCP calls are under way");
await page.route("**/v1/**", (route) => route.abort());
await see("The server does not answer");
await page.unrouteAll();
await page.goto(`${url}/#voiceprint?repository=retail&id=0042`);
await press("Erase");
await answer("cannot be undone", "Erase");
await see("The voiceprint of 0042 was erased.");
await page.goto(`${url}/#repository?name=nowhere`);
await heading("This page cannot be shown");
await see('no such repository: "nowhere"');
await reached("error");

await signOut();
assert.equal(await page.evaluate(() => sessionStorage.length), 0);
await finish();
