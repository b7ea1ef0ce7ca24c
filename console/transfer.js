// Backups, and moving a repository between servers.

import { get, send, runsTheServer } from "./api.js";
import { announce, button, confirmed, form, redraw } from "./controls.js";
import { box, byName, card, choice, counted, download, field, h, note, prose, table } from "./dom.js";
import { exported, headerOf, imported } from "./export-file.js";

/** @import { Repository, View } from "./api.js" */

const REFUSALS_SHOWN = 200;

const today = () => new Date().toISOString().slice(0, 10);

/** @type {() => HTMLElement} */
function backup() {
  const save = async () => {
    download(await (await send("POST", ["backups"])).blob(), `voxverify-${today()}.db`);
    announce("The backup is saved. It opens only with the server's key.");
  };
  return card(
    "Backup",
    h(
      "p",
      {},
      "A copy of the whole SQLite database. It stays encrypted, so keep the server's key too, and apart from it.",
    ),
    note(
      "A restore needs the server stopped, so only the command line has it. PostgreSQL is backed up with its own tools.",
    ),
    box("row", button("Download a backup", save, "primary")),
  );
}

/** @type {(all: Repository[]) => HTMLElement} */
function exporting(all) {
  const repository = choice(byName(all));
  const result = h("div", { class: "stack", role: "status" });
  const run = async () => {
    const name = repository.value;
    const key = Array.from(crypto.getRandomValues(new Uint8Array(32)), (it) => it.toString(16).padStart(2, "0")).join(
      "",
    );
    const { file, records } = await exported(name, key, (count) =>
      redraw(result, note(`${counted(count, "record")} so far…`)),
    );
    const saving = (/** @type {Blob} */ content, /** @type {string} */ ending) => async () =>
      download(content, `${name}-${today()}.${ending}`);
    redraw(
      result,
      box(
        "stack notice",
        h(
          "p",
          {},
          `${name} has ${counted(records, "record")}. Save both files, and send them by different ways: the key opens the export.`,
        ),
        box(
          "row",
          button("Save the export", saving(file, "export")),
          button("Save its key", saving(new Blob([`${key}\n`]), "key")),
        ),
      ),
    );
  };
  const what = h("p", {}, "A repository's policy, consents, voiceprints and groups, for another server.");
  return card("Export", what, form("row", "Export", run, field("Repository", repository)), result);
}

/** @type {() => HTMLElement} */
function importing() {
  const [file, keyFile] = [0, 1].map(() => h("input", { type: "file", required: true }));
  const into = h("input", { placeholder: "The one exported" });
  const result = h("div", { class: "stack", role: "status" });
  const run = async () => {
    const [source, keySource] = [file, keyFile].map((input) => /** @type {File} */ (input.files?.[0]));
    const key = (await keySource.slice(0, 1000).text()).trim();
    if (!/^[0-9a-f]{64}$/i.test(key))
      throw new Error(`${keySource.name} is not a transfer key, which is 64 hexadecimal digits.`);
    const { repository, records } = await headerOf(source);
    const name = into.value.trim() || repository.name;
    const consequence = "No voiceprint is replaced. A newer consent or opt-out applies, and an opt-out erases.";
    if (!(await confirmed(`Import ${counted(records, "record")} into ${name}?`, consequence, "Import"))) return;
    const progress = h("progress", { max: records || 1, value: 0, "aria-label": "Records done" });
    redraw(result, progress);
    const outcomes = await imported(source, name, key, (count) => (progress.value = count)).finally(() =>
      redraw(result),
    );
    const refused = outcomes.filter((it) => it.refused);
    const stored = outcomes.filter((it) => it.stored && !it.refused).length;
    redraw(
      result,
      h(
        "p",
        {},
        `${name}: ${counted(stored, "record")} stored, ${outcomes.length - stored - refused.length} already there, ${refused.length} refused.`,
      ),
      repository.calibrated &&
        note("The exported repository had a calibration of its own. Give it to this one on its page."),
      refused.length > 0 &&
        table(refused.slice(0, REFUSALS_SHOWN), {
          Identifier: (it) => box("by", it.id),
          Reason: (it) => prose(it.refused),
        }),
      refused.length > REFUSALS_SHOWN &&
        note(`These are the first ${REFUSALS_SHOWN}. The command line lists them all.`),
    );
  };
  const fields = [field("The export", file), field("Its key", keyFile), box("row", field("Into the repository", into))];
  return card("Import", form("stack", "Import", run, ...fields), result);
}

/** @type {View} */
export async function transfer({ status }) {
  return [
    h("h1", {}, "Backup and transfer"),
    runsTheServer(status) && backup(),
    box("columns", exporting(await get(["repositories"])), importing()),
  ];
}
