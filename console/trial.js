// Enrolling, verifying and identifying, from files or the microphone.

import { Refused, get, nullOn, send } from "./api.js";
import { challenge } from "./challenge.js";
import { button, form, redraw } from "./controls.js";
import { box, byName, card, choice, empty, failure, field, folded, h, link, note, tick } from "./dom.js";
import { record } from "./microphone.js";
import { thresholdField } from "./policy.js";
import { channelChoice, groupChoice, heard } from "./recording.js";
import { compared, enrolled } from "./results.js";

/** @import { Repository } from "./api.js" */
/** @import { Child } from "./dom.js" */

/** @type {[string, string][]} */
const TASKS = [
  ["enrol", "Enrol"],
  ["verify", "Verify"],
  ["identify", "Identify"],
];

/** @type {(files: HTMLInputElement, left: AbortSignal) => HTMLElement} */
function recorder(files, left) {
  const stop = h("button", { type: "button", class: "bad", hidden: true }, "Stop recording");
  const start = button("Record from the microphone", async () => {
    const [stopping, chosen] = [new AbortController(), new DataTransfer()];
    stop.addEventListener("click", () => stopping.abort(), { once: true });
    /** @type {(shown: HTMLElement, hidden: HTMLElement) => void} */
    const swap = (shown, hidden) => ((shown.hidden = false), (hidden.hidden = true), shown.focus());
    chosen.items.add(
      await record(AbortSignal.any([stopping.signal, left]), () => swap(stop, start)).finally(() => swap(start, stop)),
    );
    files.files = chosen.files;
  });
  return box("row", start, stop);
}

/** Fields that only some tasks have. @type {(...children: Child[]) => HTMLFieldSetElement} */
const part = (...children) => h("fieldset", { class: "stack" }, ...children);

/** @type {import("./api.js").View} */
export async function trial({ parameters, status, left }) {
  /** @type {Repository[]} */
  const all = await get(["repositories"]);
  const repository = choice(byName(all), parameters.get("repository") ?? "default");
  const task = choice(TASKS, parameters.get("task") ?? (parameters.has("id") ? "verify" : "enrol"));
  const id = h("input", { required: true, value: parameters.get("id") ?? "" });
  const hasConsented = h("input", { type: "checkbox" });
  const evidence = h("input", { maxlength: 1000 });
  const files = h("input", { type: "file", required: true });
  const asked = challenge(status.spoken_digits);
  const channel = channelChoice();
  const [from, to] = ["The start", "The end"].map((placeholder) =>
    h("input", { type: "number", min: 0, step: "any", placeholder }),
  );
  const [threshold, explained] = thresholdField("Threshold", { placeholder: "As set" });
  const [agents, group] = await Promise.all([
    groupChoice(repository, "None"),
    groupChoice(repository, "All voiceprints"),
  ]);
  const required = note("This repository enrols nobody whose consent is not on record.");
  const howObtained = field("How it was obtained", evidence);

  const parts = {
    id: part(field("Identifier", id)),
    group: part(field("Search among", group)),
    consent: part(required, tick("The caller has consented; record it", hasConsented), howObtained),
    agents: part(field("Agents to leave out", agents)),
    threshold: part(explained),
  };
  const adjust = () => {
    const [isEnrolment, isSearch] = ["enrol", "identify"].map((name) => task.value === name);
    /** @type {[HTMLFieldSetElement, boolean][]} */
    const wanted = [
      [parts.id, !isSearch],
      [parts.group, isSearch],
      [parts.consent, isEnrolment],
      [parts.agents, isEnrolment],
      [parts.threshold, !isEnrolment],
      [asked.controls, !isEnrolment],
    ];
    wanted.forEach(([fields, isWanted]) => (fields.hidden = fields.disabled = !isWanted));
    asked.controls.disabled ||= !status.spoken_digits;
    files.multiple = isEnrolment;
    howObtained.hidden = !hasConsented.checked;
    required.hidden = !all.find((it) => it.name === repository.value)?.require_consent;
  };
  [task, repository, hasConsented].forEach((it) => it.addEventListener("change", adjust));
  // One caller's consent is not the next one's.
  id.addEventListener("input", () => ((hasConsented.checked = false), adjust()));
  adjust();

  /** @type {(speaker?: number) => Promise<Child[]>} */
  const outcome = async (speaker) => {
    const within = ["repositories", repository.value];
    const caller = id.value.trim();
    const body = new FormData();
    for (const file of files.files ?? []) body.append("file", file);
    const selection = { channel: channel.value, from: from.value, to: to.value };
    if (task.value === "enrol") {
      if (hasConsented.checked)
        await send("POST", [...within, "consents", caller], { json: { note: evidence.value } }).catch(nullOn(409));
      const query = { ...selection, speaker, agents: agents.value };
      return enrolled(
        within[1],
        await (await send("POST", [...within, "voiceprints", caller, "enrolments"], { body, query })).json(),
      );
    }
    const isSearch = task.value === "identify";
    const path = isSearch ? ["identifications"] : ["voiceprints", caller, "verifications"];
    const query = {
      ...selection,
      digits: asked.digits(),
      threshold: threshold.value,
      group: isSearch ? group.value : "",
    };
    return compared(within[1], await (await send("POST", [...within, ...path], { body, query })).json());
  };
  /** @type {(error: unknown) => Child[]} */
  const refused = (error) => {
    const outcomes = error instanceof Refused ? error.files : [];
    const isAboutCaller = error instanceof Refused && error.status === 409 && task.value !== "identify";
    return [
      failure(error),
      isAboutCaller &&
        h("p", {}, link("Open the caller's page", "voiceprint", { repository: repository.value, id: id.value.trim() })),
      ...outcomes.map((file) => heard(file, outcomes.length === 1 ? run : undefined)),
    ];
  };
  const result = h("div", { class: "stack", role: "status" }, empty("The result will appear here."));
  /** @type {(speaker?: number) => Promise<void>} */
  const run = async (speaker) => {
    redraw(result, empty("Listening…"));
    redraw(result, ...(await outcome(speaker).catch(refused)));
    result.firstElementChild?.scrollIntoView({ block: "nearest" });
  };
  const request = form(
    "stack",
    "Send",
    () => run(),
    box("row", field("Task", task), field("Repository", repository)),
    parts.id,
    parts.group,
    parts.consent,
    asked.controls,
    field("Audio", files),
    recorder(files, left),
    note("An enrolment needs 5\u00a0s of speech, and is best with 9. A test needs 1.5\u00a0s."),
    folded(
      "More options",
      box("row", field("Caller's channel", channel), field("From second", from), field("To second", to)),
      parts.agents,
      parts.threshold,
    ),
  );
  return [h("h1", {}, "Enrol and test"), box("columns", card("Recording", request), card("Result", result))];
}
