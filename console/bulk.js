// Enrolling many voiceprints, from a table or from the names of files.

import { get, send } from "./api.js";
import { startRun } from "./bulk-run.js";
import { button, form, redraw } from "./controls.js";
import { box, byName, card, choice, counted, empty, field, folded, h, note, prose, table } from "./dom.js";
import { byTheirNames, pair } from "./manifest.js";
import { channelChoice, groupChoice } from "./recording.js";

/** @import { Repository, View } from "./api.js" */
/** @import { Enrollee } from "./manifest.js" */

const PREVIEWED = 5;
/** The command line's options, which the server's messages name, with their labels here. @type {Record<string, string>} */
const OPTIONS = {
  sheet: "Sheet",
  id_column: "Identifier column",
  file_column: "File column",
  consent_column: "Consent column",
  channel_column: "Channel column",
  speaker_column: "Speaker column",
};

/** The last run, which goes on while the operator looks at other pages. */
const lastRun = box("stack");
let isRunning = false;

/** @type {(message: string) => string} */
const withLabels = (message) =>
  message.replace(/--(sheet|[a-z]+-column)( none)?/g, (whole, name, none) => {
    const label = OPTIONS[name.replace("-", "_")];
    return label ? `${none ? "“none” as " : ""}the “${label}” under More options` : whole;
  });

/** @type {(enrollees: Enrollee[], notes: string[], policy: Repository | undefined) => import("./dom.js").Child[]} */
function preview(enrollees, notes, policy) {
  const files = enrollees.flatMap((it) => it.files);
  const faulty = files.filter((it) => it.fault);
  const [refusing, silent] = [false, null].map((consent) => enrollees.filter((it) => it.consent === consent).length);
  const warnings = [
    ...notes.map((it) => `Note: ${withLabels(it)}.`),
    faulty.length > 0 &&
      `${counted(faulty.length, "file")} cannot be used, such as ${faulty[0].path}: ${faulty[0].fault}.`,
    refusing > 0 && `The table says no to consent for ${counted(refusing, "caller")}, who will not be enrolled.`,
    policy?.require_consent &&
      silent > 0 &&
      `This repository requires consent, and none is listed for ${counted(silent, "caller")}. Those with none on record will be refused.`,
  ];
  return [
    h("p", { class: "lead" }, `${counted(enrollees.length, "voiceprint")}, from ${counted(files.length, "file")}.`),
    ...warnings.map((text) => text && h("p", { class: "warn prose" }, text)),
    table(enrollees.slice(0, PREVIEWED), {
      Identifier: (it) => box("by", it.id),
      Files: (it) => prose(it.files.map((file) => file.path).join(", ")),
      Consent: ({ consent }) => (consent === null ? "–" : consent ? "yes" : "no"),
    }),
    enrollees.length > PREVIEWED && note(`These are the first ${PREVIEWED}.`),
  ];
}

/** @type {View} */
export async function bulk({ parameters }) {
  /** @type {Repository[]} */
  const all = await get(["repositories"]);
  const repository = choice(byName(all), parameters.get("repository") ?? "default");
  const list = h("input", { type: "file", accept: ".csv,.tsv,.txt,.xlsx" });
  const folder = h("input", { type: "file", webkitdirectory: true });
  const loose = h("input", { type: "file", multiple: true });
  const options = Object.keys(OPTIONS).map((name) => ({ name, input: h("input", { size: 14 }) }));
  const channel = channelChoice();
  const agents = await groupChoice(repository, "None");
  const unchecked = () => empty("Choose the recordings, and check them. Nothing is stored until you enrol.");
  const plan = h("div", { class: "stack", role: "status" }, unchecked());

  /** @type {(table: File, files: File[]) => Promise<{voiceprints: Enrollee[], notes: string[]}>} */
  const read = async (body, files) => {
    const query = Object.fromEntries(options.map(({ name, input }) => [name, input.value.trim()]));
    const reading = send("POST", ["repositories", repository.value, "manifests"], { body, query });
    const manifest = await (
      await reading.catch((error) => Promise.reject(new Error(withLabels(error.message))))
    ).json();
    pair(manifest.voiceprints, files);
    return manifest;
  };
  const check = async () => {
    redraw(plan, unchecked());
    const files = [...(folder.files ?? []), ...(loose.files ?? [])];
    const source = list.files?.[0];
    const { voiceprints, notes } = source ? await read(source, files) : { voiceprints: byTheirNames(files), notes: [] };
    if (voiceprints.length === 0 || files.length === 0)
      throw new Error("Choose a folder of recordings, or some files.");
    const settings = {
      repository: repository.value,
      source: source?.name ?? "",
      channel: channel.value,
      agents: agents.value,
    };
    const enrol = async () => {
      if (isRunning) throw new Error("Another bulk enrolment is under way. Stop it, or wait for it.");
      const { view, ended } = startRun(voiceprints, settings);
      isRunning = true;
      ended.then(() => (isRunning = false));
      lastRun.replaceChildren(view);
      view.querySelector("button")?.focus();
    };
    const start = button(`Enrol in ${repository.value}`, enrol, "primary");
    redraw(
      plan,
      ...preview(
        voiceprints,
        notes,
        all.find((it) => it.name === repository.value),
      ),
      box("row", start),
    );
    plan.firstElementChild?.scrollIntoView({ block: "nearest" });
  };
  const fields = form(
    "stack",
    "Check",
    check,
    box("row", field("Repository", repository)),
    field("A folder of recordings", folder),
    field("Or single recordings", loose),
    field("A table, as CSV or .xlsx", list),
    note(
      "It has the columns id and file, and perhaps consent, channel and speaker. With no table, each file or subfolder is named for its voiceprint.",
    ),
    folded(
      "More options",
      box(
        "row",
        field("Caller's channel", channel),
        field("Agents to leave out", agents),
        ...options.map(({ name, input }) => field(OPTIONS[name], input)),
      ),
    ),
  );
  // What was checked is no longer what the form says.
  fields.addEventListener("input", () => redraw(plan, unchecked()));
  return [
    h("h1", {}, "Bulk enrolment"),
    box("columns", card("Source", fields), card("What will be enrolled", plan)),
    lastRun,
  ];
}
