// A repository's policy. A change that weakens it, or erases anything, is confirmed.

import { get, may, send } from "./api.js";
import { announce, confirmed, form, redraw } from "./controls.js";
import { box, card, field, h, tick } from "./dom.js";

/** @import { Repository, ThresholdMeaning, Visit } from "./api.js" */

/** The policy's flags: each one's label, and the value that needs a warning, with that warning. */
const SWITCHES = /** @type {const} */ ([
  ["require_consent", "Require consent", true, "A voiceprint with no consent on record is no longer used."],
  ["keep_audio", "Keep enrolment audio, to rebuild for another model", false, "All enrolment audio is erased."],
  ["detect_replay", "Refuse replayed audio", false, "A recording of a customer will be accepted."],
  ["self_calibrate", "Learn the scale from this repository's enrolments", false, "What was learned is forgotten."],
  ["detect_duplicates", "Flag a voice that enrols under a second identifier", null, ""],
  ["refuse_duplicates", "Refuse such an enrolment", null, ""],
]);

/** @type {(threshold: number) => Promise<ThresholdMeaning>} */
const meaningOf = (threshold) => get(["thresholds", String(threshold)]);

/**
 * An input for a threshold, and beside it what the value means as it is typed.
 * @type {(label: string, attributes: import("./dom.js").Attributes, known?: ThresholdMeaning) => [HTMLInputElement, HTMLElement]}
 */
export function thresholdField(label, attributes, known) {
  const input = h("input", {
    type: "number",
    min: -1,
    max: 1,
    step: "any",
    "aria-describedby": "meaning",
    ...attributes,
  });
  const meaning = h("p", { id: "meaning", role: "status" });
  /** @type {(told?: ThresholdMeaning | null) => void} */
  const show = (told) => {
    meaning.className = told?.reckless ? "bad" : told?.warning ? "warn" : "quiet";
    redraw(meaning, told?.meaning, told?.warning && " ", told?.warning && h("strong", {}, told.warning));
  };
  input.addEventListener("input", async () => {
    const typed = input.value;
    const told = typed && input.validity.valid ? await meaningOf(input.valueAsNumber).catch(() => null) : null;
    if (typed === input.value) show(told);
  });
  show(known);
  return [input, box("explained", field(label, input), meaning)];
}

/** @type {(repository: Repository, visit: Visit) => HTMLElement} */
export function policy(repository, { status, reload }) {
  const [threshold, explained] = thresholdField(
    "Threshold",
    { required: true, value: repository.threshold },
    repository.threshold_meaning,
  );
  const retention = h("input", {
    type: "number",
    min: 0,
    max: 36500,
    required: true,
    value: repository.retention_days,
  });
  const uris = h("textarea", { rows: 2 }, repository.uris.join("\n"));
  const boxes = SWITCHES.map(([key]) => h("input", { type: "checkbox", checked: repository[key] }));
  const save = async () => {
    const typed = uris.value.split(/\s+/).filter(Boolean);
    const edited = {
      threshold: threshold.valueAsNumber,
      retention_days: retention.valueAsNumber,
      uris: typed,
      ...Object.fromEntries(SWITCHES.map(([key], place) => [key, boxes[place].checked])),
    };
    // Only these are sent, so that another admin's change of the rest stands, and the trail shows what changed.
    const isChanged = (/** @type {[string, unknown]} */ [key, value]) =>
      String(value) !== String(repository[/** @type {keyof Repository} */ (key)]);
    /** @type {Record<string, unknown>} */
    const json = Object.fromEntries(Object.entries(edited).filter(isChanged));
    if (Object.keys(json).length === 0) return announce("Nothing was changed.");
    const told = await meaningOf(edited.threshold);
    const lost = repository.uris.filter((uri) => !typed.includes(uri));
    const harms = [
      "threshold" in json && told.warning && `${told.meaning} ${told.warning}`,
      json.retention_days && `Every voiceprint that goes unused for ${json.retention_days} days is erased.`,
      lost.length > 0 && `Calls to ${lost.join(" and ")} are refused.`,
      ...SWITCHES.map(([key, , value, warning]) => json[key] === value && warning),
    ].filter(Boolean);
    if (harms.length && !(await confirmed(`Change the policy of ${repository.name}?`, harms.join(" "), "Save anyway")))
      return;
    await send("PATCH", ["repositories", repository.name], { json });
    announce("threshold" in json ? `Saved. ${told.meaning}` : "Saved.");
    await reload();
  };
  const editor = form(
    "stack",
    "Save",
    save,
    explained,
    field("Days kept unused (0 is for ever)", retention),
    field("Repository-URIs, one on each line", uris),
    ...SWITCHES.map(([, label], place) => tick(label, boxes[place])),
  );
  if (!may(status, "admin"))
    editor.querySelectorAll("input, textarea, button").forEach((it) => it.setAttribute("disabled", ""));
  return card("Policy", editor);
}
