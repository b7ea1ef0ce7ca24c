// A repository's scale, and the false accepts that its recent callers show.

import { falseAcceptCurves } from "./charts.js";
import { badge, box, card, h, link, note, table } from "./dom.js";

/** @import { Repository, Scale } from "./api.js" */
/** @import { RatePoint } from "./charts.js" */
/**
 * @typedef {RatePoint & {group: string, voiceprints: number, examples: string[], trials: number, accepted: number,
 *   curve: RatePoint[]}} Estimate
 * @typedef {{threshold: number, promised: number, alarm: boolean, callers: number, estimates: Estimate[],
 *   reason: string | null}} FalseAccepts
 */

/** @type {(share: number) => string} */
const percent = (share) => `${Number((100 * share).toPrecision(2))}%`;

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
      Among: label,
      "False accepts": (it) => percent(it.rate),
      "95% interval": (it) => `${percent(it.low)} to ${percent(it.high)}`,
      Trials: (it) => `${it.accepted} of ${it.trials}`,
      "Such as": (it) => box("row", ...it.examples.map((id) => link(id, "voiceprint", { repository, id }))),
    },
    "",
  );
  const series = estimates.map((it) => ({ name: label(it), curve: it.curve }));
  const verdict = alarm
    ? h("p", {}, badge("alarm", "bad"), ` ${promise} More get through: raise it, or calibrate.`)
    : h("p", {}, `${promise} No rate is surely above that.`);
  const method = note(`Recent callers, scored against other people's voiceprints: ${callers}.`);
  return [box("columns", box("stack", verdict, rates, method), falseAcceptCurves(series, threshold))];
}

/** @type {(repository: Repository, found: FalseAccepts) => HTMLElement} */
export const scaleCard = ({ name, scale }, found) =>
  card("Scale and false accepts", h("p", {}, scaleBadge(scale), ` ${inWords(scale)}`), ...falseAccepts(name, found));
