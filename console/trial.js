// Enrolling, verifying and identifying, from files or the microphone.

import { Refused, get, send } from "./api.js";
import {
  badge,
  box,
  button,
  card,
  choice,
  empty,
  failure,
  field,
  filled,
  form,
  h,
  link,
  note,
  table,
  verdict,
} from "./dom.js";
import { challenge } from "./challenge.js";
import { record } from "./microphone.js";
import { coverage, heard } from "./recording.js";

/** @import { Child } from "./dom.js" */
/** @import { Coverage, FileOutcome } from "./api.js" */
/**
 * @typedef {{id: string, decision: string, score: number}} Ranked
 * @typedef {Ranked & Coverage & {threshold: number, speech_seconds: number, flags: string[], matches: Ranked[],
 *   challenge_passed: boolean}} Verification
 * @typedef {{id: string, speech_seconds: number, needs_more: boolean, duplicate_of: string[],
 *   files: FileOutcome[]}} Enrolment
 */

const BLOCKS = new Map([
  ["replay", "Blocked as a replay: the voiceprint has met this audio before."],
  ["wrong-digits", "Blocked: these were not the digits of the challenge."],
]);

/** @type {(repository: string, enrolment: Enrolment) => Child[]} */
const enrolled = (repository, { id, speech_seconds, needs_more, duplicate_of, files }) => [
  h(
    "p",
    {},
    badge("enrolled", "good"),
    " ",
    link(id, "voiceprint", { repository, id }),
    ` with ${speech_seconds.toFixed(1)} s of speech.`,
  ),
  duplicate_of.length > 0 &&
    box(
      "row",
      badge("duplicate", "warn"),
      "The same voice is enrolled as",
      ...duplicate_of.map((other) => link(other, "voiceprint", { repository, id: other })),
    ),
  needs_more && note("More speech would make it surer. Enrol again under the same identifier to add some."),
  table(files, { File: (it) => it.name, Outcome: (it) => it.refused ?? "used" }, ""),
  ...files.map((file) => heard(file)),
];

/** @type {(repository: string, verification: Verification) => Child[]} */
const compared = (repository, { threshold, speech_seconds, flags, matches, challenge_passed, ...rest }) => [
  table(
    matches,
    {
      Voiceprint: ({ id }) => link(id, "voiceprint", { repository, id }),
      Decision: (it) => verdict(it.decision),
      Score: (it) => it.score.toFixed(2),
    },
    "",
  ),
  challenge_passed && h("p", {}, badge("challenge passed", "good"), " Only the voice that said the digits was scored."),
  ...flags.map((flag) => h("p", { class: "bad" }, BLOCKS.get(flag) ?? `Blocked: ${flag}.`)),
  note(`The threshold was ${threshold.toFixed(2)}, and there were ${speech_seconds.toFixed(1)} s of speech.`),
  ...coverage(rest),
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

/** @type {import("./api.js").View} */
export async function trial({ parameters, status, left }) {
  const title = h("h1", {}, "Enrol and test");
  if (status.role === "viewer") return [title, h("section", {}, empty("This needs a token with the operator role."))];
  /** @type {import("./api.js").Repository[]} */
  const all = await get(["repositories"]);
  const repository = choice(
    all.map(({ name }) => [name, name]),
    parameters.get("repository") ?? "default",
  );
  const task = choice(
    [
      ["enrol", "Enrol"],
      ["verify", "Verify"],
      ["identify", "Identify"],
    ],
    parameters.has("id") ? "verify" : "enrol",
  );
  const id = h("input", { value: parameters.get("id") ?? "" });
  const channel = choice([
    ["", "The only sound"],
    ["1", "Left"],
    ["2", "Right"],
  ]);
  const from = h("input", { type: "number", min: 0, step: "any", placeholder: "The start" });
  const to = h("input", { type: "number", min: 0, step: "any", placeholder: "The end" });
  const agents = choice([]);
  const listGroups = async () => {
    /** @type {import("./api.js").Group[]} */
    const groups = await get(["repositories", repository.value, "groups"]);
    const names = groups.filter((it) => !it.watchlist).map(({ name }) => h("option", { value: name }, name));
    agents.replaceChildren(h("option", { value: "" }, "None"), ...names);
  };
  repository.addEventListener("change", listGroups);
  if (repository.value) await listGroups();
  const files = h("input", { type: "file", required: true });
  const asked = challenge(status.spoken_digits);
  const result = h("div", { class: "stack", role: "status" }, empty("The result will appear here."));
  const adjust = () =>
    ([id.required, id.disabled, files.multiple, agents.disabled, asked.controls.disabled] = [
      task.value !== "identify",
      task.value === "identify",
      task.value === "enrol",
      task.value !== "enrol",
      task.value === "enrol" || !status.spoken_digits,
    ]);
  task.addEventListener("change", adjust);
  adjust();

  /** @type {(speaker?: number) => Promise<Child[]>} */
  const outcome = async (speaker) => {
    const body = new FormData();
    for (const file of files.files ?? []) body.append("file", file);
    const path =
      task.value === "identify"
        ? ["identifications"]
        : ["voiceprints", id.value.trim(), task.value === "enrol" ? "enrolments" : "verifications"];
    const response = await send("POST", ["repositories", repository.value, ...path], {
      body,
      query: {
        channel: channel.value,
        from: from.value,
        to: to.value,
        speaker,
        digits: asked.digits(),
        agents: agents.disabled ? "" : agents.value,
      },
    });
    return (task.value === "enrol" ? enrolled : compared)(repository.value, await response.json());
  };
  /** @type {(error: unknown) => Child[]} */
  const refused = (error) => {
    const all = error instanceof Refused ? error.files : [];
    return [failure(error), ...all.map((file) => heard(file, all.length === 1 ? run : undefined))];
  };
  /** @type {(speaker?: number) => Promise<void>} */
  const run = async (speaker) => {
    result.replaceChildren(empty("Listening…"));
    filled(result, {}, await outcome(speaker).catch(refused));
  };
  const request = form(
    "stack",
    "Send",
    () => run(),
    box("row", field("Task", task), field("Repository", repository)),
    field("Identifier", id),
    asked.controls,
    field("Audio", files),
    recorder(files, left),
    box("row", field("Caller's channel", channel), field("Agents to leave out", agents)),
    box("row", field("From second", from), field("To second", to)),
    note("An enrolment needs 5 s of speech, and is best with 9. A test needs 1.5 s."),
  );
  return [title, box("columns", card("Recording", request), card("Result", result))];
}
