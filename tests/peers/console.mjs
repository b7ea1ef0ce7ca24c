// Drives the console in headless Chromium: node console.mjs URL VOICES, with the token in TOKEN.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { launch } from "./browser.mjs";

const [url, voices] = process.argv.slice(2);
const HOSTILE = `<img src=x onerror="window.broken=1">/?#&`;
const prompt = (speaker, name) => `${voices}/${speaker}/${name}.wav`;

const browser = await launch(
  "--use-fake-ui-for-media-stream",
  "--use-fake-device-for-media-stream",
  `--use-file-for-fake-audio-capture=${prompt("en", "vm-newuser")}`,
);
const page = await browser.newPage({ viewport: { width: 1280, height: 760 }, locale: "en-GB" });
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
page.on("dialog", (dialog) => dialog.accept());

const see = (text) => page.getByText(text).first().waitFor();
const press = (name) => page.getByRole("button", { name, exact: true }).press("Enter");
const follow = (name) => page.getByRole("link", { name, exact: true }).first().press("Enter");
const field = (label) => page.getByLabel(label).and(page.locator("input, select"));

async function reached(name) {
  assert.equal(await page.locator("main img").count(), 0);
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, fullPage: true });
  console.log(name);
}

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
await reached("overview-empty");

await follow("Repositories");
await field("Name").fill("no spaces");
await press("Create");
await see("name is up to 64 letters");
await reached("repositories");
await field("Name").fill("retail");
await page.keyboard.press("Enter");
await see("No voiceprints yet");
await see("until 25 more voices have enrolled");
await field("Group name").fill("staff");
await press("Add group");
await page.getByRole("cell", { name: "staff" }).waitFor();
await press("Make watchlist");
await see("Make ordinary");
await field("Group name").fill("staff");
await press("Add group");
await see("already a group named staff");
await press("Make ordinary");
await see("Make watchlist");
await field("Threshold").fill("0.6");
await press("Save");
await see("Saved.");

await follow("Enrol and test");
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
await page.getByRole("row").filter({ hasText: HOSTILE }).getByText("accepted").waitFor();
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
await follow("Repositories");
await follow("retail");
await page.getByRole("cell", { name: "All voices" }).waitFor();
assert.equal(await page.locator("polygon.band").count(), 1);
await reached("false-accepts");
await follow("Enrol and test");
await field("Task").waitFor();
await field("Repository").selectOption("retail");
await send("enrol", "0043", [prompt("it", "agent-user"), prompt("it", "vm-intro")]);
await see("The same voice is enrolled as");
await follow("0043");
await page.getByRole("heading", { name: "retail / 0043" }).waitFor();
await follow("Enrol and test");
await field("Task").waitFor();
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
await follow("Repositories");
await follow("retail");

await follow(HOSTILE);
await press("Add to staff");
await see("Remove from staff");
await press("Suspend");
await see("Resume");
await field(/^Consent/).selectOption("given");
await field("How it was obtained").fill(HOSTILE);
await press("Record consent");
await page.getByRole("cell", { name: "consent", exact: true }).waitFor();
await reached("voiceprint");
await follow("retail");
await page.getByRole("row").filter({ hasText: HOSTILE }).getByText("suspended").waitFor();
await reached("repository");
await field("Identifier contains").fill("nobody");
await page.keyboard.press("Enter");
await see("No voiceprint matches");

await follow("Audit trail");
await press("Check the hash chain");
await see("intact");
await reached("audit");
const [download] = await Promise.all([page.waitForEvent("download"), press("Export CSV")]);
assert.match(readFileSync(await download.path(), "utf8"), /suspended.*onerror/);

await follow("Accuracy");
await see("DET curves");
assert.ok((await page.locator("polyline").count()) >= 3);
await reached("accuracy");
await field("Open a report").setInputFiles({ name: "other.json", mimeType: "text/plain", buffer: Buffer.from("{}") });
await see("not a report");

await follow("Overview");
await see("threshold 0.6");
await reached("overview");
await press("Hang up");
await see("No calls are under way");
await page.route("**/v1/**", (route) => route.abort());
await see("The server does not answer");
await page.unrouteAll();
await page.goto(`${url}/#voiceprint?repository=retail&id=0042`);
await press("Erase");
await see("Identifier contains");
await page.goBack();
await see("no such voiceprint");
await reached("error");

await press("Sign out");
await see("admin-token");
assert.deepEqual([faults, await page.evaluate(() => [window.broken, sessionStorage.length])], [[], [undefined, 0]]);
await browser.close();
console.log("signed out");
