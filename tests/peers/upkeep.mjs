// Bulk enrolment, tokens, backups, export and import, and calibration. The third argument is a folder that has
// cli.export and cli.key from the command line, and that gets the console's own.

import assert from "node:assert/strict";
import { cpSync, writeFileSync } from "node:fs";
import {
  answer,
  api,
  downloaded,
  field,
  finish,
  follow,
  heading,
  page,
  press,
  prompt,
  reached,
  row,
  see,
  signIn,
  unfold,
  visit,
} from "./operator.mjs";

const folder = process.argv[4];
const table = (text) => ({ name: "list.csv", mimeType: "text/csv", buffer: Buffer.from(text, "latin1") });
for (const [name, speaker] of [
  ["Zoe\u0308", "fr"],
  ["007", "en"],
  ["008", "it"],
])
  ["agent-user", "vm-intro"].forEach((phrase, place) =>
    cpSync(prompt(speaker, phrase), `${folder}/calls/${name}/${place}.wav`),
  );
await api("POST", "repositories", { name: "strict", require_consent: true });

await signIn();
await visit("Bulk enrolment");
await field("Repository").selectOption("strict");
await field("A folder of recordings").setInputFiles(`${folder}/calls`);
const rows = [
  "1;Zoë;Zoë\\0.wav;Zoë\\1.wav;yes",
  "2;007;calls/007/0.wav;007/1.wav;yes",
  "3;008;008/0.wav;;no",
  "4;=9;lost.wav;;yes",
];
await field("A table").setInputFiles(table(["Account;Customer ID;File 1;File 2;Consent", ...rows].join("\r\n")));
await press("Check");
await see("could be the id; name one with the “Identifier column”");
await unfold("More options");
await field("Identifier column").fill("Customer ID");
await press("Check");
await see("4 voiceprints, from 6 files.");
await see("read as Windows-1252");
await reached("bulk-checked");
await press("Enrol in strict");
await see("Done. 2 enrolled, 0 already enrolled, 2 refused; 2 files not used.");
await row("lost.wav").getByText("not among the chosen files").waitFor();
await reached("bulk-done");
assert.match(
  (await downloaded("Save the report")).buffer.toString(),
  /"008","008\/0.wav","refused",".*not consented.*"\r\n"'=9"/,
);
assert.equal((await api("GET", "repositories/strict/consents/Zoë")).note, "listed in list.csv");

await visit("Bulk enrolment");
await field("Or single recordings").setInputFiles(`${folder}/calls/007/0.wav`);
await field("A table").setInputFiles(table("id,file\n007,007/0.wav\n008,008/0.wav"));
await press("Check");
await see("several listed paths end in this file's name");
await visit("Bulk enrolment");
await field("A folder of recordings").setInputFiles(`${folder}/calls/007`);
await field("A table").setInputFiles(table("id,file\n008,008/0.wav"));
await press("Check");
await see("not among the chosen files");
await visit("Bulk enrolment");
await field("A folder of recordings").setInputFiles(`${folder}/calls`);
await press("Check");
await press("Enrol in default");
await see("Done. 3 enrolled, 0 already enrolled, 0 refused");

await visit("Tokens");
await field("Name").fill("branch");
await field("Role").selectOption("operator");
await field("Only in the repositories").fill("strict");
await press("Create");
const token = await page.getByText(/^vv_/).innerText();
const reachable = await api("GET", "repositories", undefined, { Authorization: `Bearer ${token}` });
assert.deepEqual(
  reachable.map((it) => it.name),
  ["strict"],
);
await reached("tokens");
await press("Revoke", row("branch"));
await answer("shut out", "Revoke");
await row("branch").waitFor({ state: "detached" });

await visit("Backup and transfer");
assert.ok((await downloaded("Download a backup")).buffer.toString("latin1").startsWith("SQLite format 3"));
await field("Repository").first().selectOption("strict");
await press("Export");
writeFileSync(`${folder}/console.export`, (await downloaded("Save the export")).buffer);
writeFileSync(`${folder}/console.key`, (await downloaded("Save its key")).buffer);
await field("The export").setInputFiles(`${folder}/cli.export`);
await field("Its key").setInputFiles(`${folder}/console.key`);
await field("Into the repository").fill("copy");
await press("Import");
await answer("No voiceprint is replaced", "Import");
await see("the transfer key is not its own");
await field("Its key").setInputFiles(`${folder}/cli.key`);
await press("Import");
await answer("1 record into copy", "Import");
await see("copy: 1 record stored, 0 already there, 0 refused.");
await reached("transfer");

await api("POST", "repositories", { name: "spare" });
await visit("Repositories");
await follow("spare");
await field("voxverify calibrate").setInputFiles(new URL("../../models/calibration.json", import.meta.url).pathname);
await press("Use calibration");
await answer("Every score", "Use it");
await see("Scores follow an operator's calibration.");
await reached("calibration");
await press("Remove calibration");
await answer("Every score", "Remove it");
await see("errs toward rejecting");
await press("Delete this repository");
await answer("calls to its URIs are refused", "Delete");
await heading(/^Repositories$/);
await finish();
