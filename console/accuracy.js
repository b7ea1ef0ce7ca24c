// The report of an evaluation: the built-in model's, or one that the operator opens.

import { detCurves, histogram } from "./charts.js";
import { box, card, failure, field, h, note, table } from "./dom.js";

/**
 * @typedef {{value: number, low: number, high: number}} Estimate
 * @typedef {{targets: number, nontargets: number, eer: Estimate, false_accepts: Estimate[], false_rejects: Estimate[]}} Figures
 * @typedef {{seconds: number, phrases: number, all: Figures, det: [number, number][], histograms: number[][]}} Condition
 * @typedef {{model: string, conditions: Condition[]}} Report
 */

/** @type {(condition: Condition) => string} */
const label = ({ seconds, phrases }) => (phrases === 1 ? `${seconds} s` : `${phrases} × ${seconds} s`);

/** @type {(estimate: Estimate) => HTMLElement} */
function percent({ value, low, high }) {
  const [middle, from, to] = [value, low, high].map((share) => (100 * share).toFixed(2));
  return h("span", { class: "whole" }, `${middle}% `, h("span", { class: "quiet" }, `${from}–${to}`));
}

/** @type {(report: Report, origin: string) => HTMLElement[]} */
function draw({ model, conditions }, origin) {
  const usual = conditions.find((it) => label(it) === "3 s") ?? conditions[0];
  const [impostors, speakers] = usual.histograms.map((counts) =>
    counts.map((count) => (100 * count) / counts.reduce((a, b) => a + b)),
  );
  const series = [
    { name: "The claimed speaker", tone: "good", values: speakers },
    { name: "Another speaker", tone: "bad", values: impostors },
  ];
  const figures = table(
    conditions,
    {
      Speech: label,
      "Equal error rate": (it) => percent(it.all.eer),
      "False accepts at 0.5": (it) => percent(it.all.false_accepts[0]),
      "False rejects at 0.5": (it) => percent(it.all.false_rejects[0]),
      "False accepts at 0.7": (it) => percent(it.all.false_accepts[1]),
      "False rejects at 0.7": (it) => percent(it.all.false_rejects[1]),
    },
    "",
  );
  const curves = detCurves(conditions.map((it) => ({ name: label(it), points: it.det })));
  return [
    card("Error rates, with 95% intervals", figures, note(`${origin} The model is ${model}.`)),
    box(
      "columns",
      card("DET curves", curves),
      card(`Scores at ${label(usual)}`, histogram(series, 0.5, "Per cent of trials")),
    ),
  ];
}

/** @type {import("./api.js").View} */
export async function accuracy() {
  const origin =
    "The built-in evaluation: read speech through a simulated telephone channel, in a repository that has learned its scale from these speakers. Your calls will differ.";
  const report = box("stack", ...draw(await (await fetch("/console/evaluation.json")).json(), origin));
  const file = h("input", { type: "file", accept: ".json" });
  file.addEventListener("change", async () => {
    for (const chosen of file.files ?? []) {
      try {
        report.replaceChildren(...draw(JSON.parse(await chosen.text()), `From ${chosen.name}.`));
      } catch {
        report.replaceChildren(failure(`This is not a report that voxverify evaluate wrote: ${chosen.name}`));
      }
      report.scrollIntoView({ block: "nearest" });
    }
  });
  return [
    h("h1", {}, "Accuracy"),
    report,
    card("Your own calls", field("Open a report.json from voxverify evaluate", file)),
  ];
}
