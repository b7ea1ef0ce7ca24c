// A repository's scale, and the false accepts that its recent callers show.

import { may, send } from "./api.js";
import { falseAcceptCurves } from "./charts.js";
import { announce, button, confirmed, form } from "./controls.js";
import { badge, box, callerLink, card, field, h, note, percent, prose, table } from "./dom.js";

/** @import { Repository, Scale, Visit } from "./api.js" */
/** @import { RatePoint } from "./charts.js" */
/**
 * @typedef {RatePoint & {group: string, voiceprints: number, examples: string[], trials: number, accepted: number,
 *   curve: RatePoint[]}} Estimate
 * @typedef {{threshold: number, promised: number, alarm: boolean, callers: number, estimates: Estimate[],
 *   reason: string | null}} FalseAccepts
 */

/** @type {(estimate: Estimate) => string} */
const label = ({ group }) => (group === "all" ? "All voices" : `Group ${group}`);

/** @type {(scale: Scale) => HTMLElement} */
export const scaleBadge = ({ kind, provisional }) =>
  provisional ? badge("provisional", "warn") : badge(kind === "learned" ? kind : `${kind}'s`, "good");

/** @type {(scale: Scale) => string} */
function inWords({ kind, provisional, voices, voices_needed }) {
  if (kind === "operator") return "Scores follow an operator's calibration.";
  if (kind === "model") return "Scores follow the model's calibration, since self-calibration is off.";
  if (!provisional) return `The scale is learned from ${voices} different voices.`;
  const more = voices_needed === 1 ? "1 more voice has" : `${voices_needed} more voices have`;
  return `The scale errs toward rejecting until ${more} enrolled.`;
}

/** @type {(repository: string, found: FalseAccepts) => HTMLElement[]} */
function falseAccepts(repository, { threshold, promised, alarm, callers, estimates, reason }) {
  const promise = `The threshold ${threshold} promises ${percent(promised)} false accepts.`;
  if (reason) return [h("p", {}, `${promise} There is no estimate yet: ${reason}.`)];
  const rates = table(
    estimates,
    {
      Among: (it) =>
        prose(
          label(it),
          it.examples.length > 0 &&
            box("badges quiet", "such as", ...it.examples.map((id) => callerLink(repository, id))),
        ),
      "False accepts": (it) =>
        box("", percent(it.rate), note(`95% interval: ${percent(it.low)} to ${percent(it.high)}`)),
      Trials: (it) => h("span", { class: "whole" }, `${it.accepted} of ${it.trials}`),
    },
    "",
  );
  const series = estimates.map((it) => ({ name: label(it), curve: it.curve }));
  const verdict = alarm
    ? h("p", {}, badge("alarm", "bad"), ` ${promise} More get through: calibrate, and raise it until then.`)
    : h("p", {}, `${promise} No rate is surely above that.`);
  const method = note(`Recent callers, scored against other people's voiceprints: ${callers}.`);
  return [box("columns", box("stack", verdict, rates, method), falseAcceptCurves(series, threshold))];
}

/** @type {(repository: Repository, reload: () => Promise<void>) => HTMLElement} */
function calibration({ name, calibrated }, reload) {
  const file = h("input", { type: "file", accept: ".json", required: true });
  /** @type {(question: string, method: string, body?: File) => Promise<void>} */
  const change = async (question, method, body) => {
    const consequence = "Every score in the repository changes at once, even in calls that are under way.";
    if (!(await confirmed(question, consequence, body ? "Use it" : "Remove it"))) return;
    await send(method, ["repositories", name, "calibration"], { body });
    announce(body ? `${name} now has its own calibration.` : `The calibration of ${name} is removed.`);
    await reload();
  };
  const use = () => change(`Use this calibration in ${name}?`, "PUT", file.files?.[0]);
  const fields = form("row divided", "Use calibration", use, field("A file that voxverify calibrate wrote", file));
  const remove = button("Remove calibration", () => change(`Remove the calibration of ${name}?`, "DELETE"), "bad");
  if (calibrated) fields.lastElementChild?.append(remove);
  return fields;
}

/** @type {(repository: Repository, found: FalseAccepts, visit: Visit) => HTMLElement} */
export const scaleCard = (repository, found, { status, reload }) =>
  card(
    "Scale and false accepts",
    h("p", {}, scaleBadge(repository.scale), ` ${inWords(repository.scale)}`),
    ...falseAccepts(repository.name, found),
    may(status, "admin") && calibration(repository, reload),
  );
