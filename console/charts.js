// Histograms of scores, and curves of error rates.

import { chart, countAxis, svg } from "./chart.js";

/** @import { Axis, Tick } from "./chart.js" */

export const BINS = 40;
const RATES = [0.0001, 0.001, 0.01, 0.05, 0.2, 0.5];
/** Of the threshold's label, in pixels. */
const HALF_A_LABEL = 30;

/** @type {(threshold: number, at: number, x: Axis, y: Axis) => SVGElement[]} */
const thresholdLine = (threshold, at, x, y) => [
  svg("line", { class: "threshold", x1: x(at), x2: x(at), y1: y(0), y2: y(1) - 4 }),
  svg("text", { x: Math.min(x(at), x(1) - HALF_A_LABEL), y: 12 }, `threshold ${threshold}`),
];

/**
 * Each series has `BINS` values, for equal parts of the scale.
 * @type {(series: {name: string, tone: string, values: number[]}[], threshold: number, up: string) => HTMLElement}
 */
export function histogram(series, threshold, up) {
  const { top, ticks: yTicks } = countAxis(series.flatMap((it) => it.values));
  const xTicks = [-1, -0.5, 0, 0.5, 1].map((score) => /** @type {Tick} */ ([(score + 1) / 2, String(score)]));
  return chart(
    { height: 260, across: "Score", up, xTicks, yTicks, keys: series.map((it) => [it.name, it.tone]) },
    (x, y) => [
      ...series.flatMap(({ tone, values }) =>
        values.map((value, bin) =>
          svg("rect", {
            class: tone,
            x: x(bin / BINS) + 0.5,
            y: y(value / top),
            width: x(1 / BINS) - x(0) - 1,
            height: y(0) - y(value / top),
          }),
        ),
      ),
      ...thresholdLine(threshold, (threshold + 1) / 2, x, y),
    ],
  );
}

/**
 * The normal deviate of a rate, by Tukey's approximation, as a place between the least and greatest rates drawn.
 * @type {(rate: number) => number}
 */
function place(rate) {
  const deviate = (/** @type {number} */ p) => p ** 0.14 - (1 - p) ** 0.14;
  return Math.min(1, Math.max(0, 1 - deviate(rate) / deviate(RATES[0])));
}

/** @type {(curves: {name: string, points: [falseAccepts: number, falseRejects: number][]}[]) => HTMLElement} */
export function detCurves(curves) {
  const ticks = RATES.map((rate) => /** @type {Tick} */ ([place(rate), `${100 * rate}%`]));
  const keys = curves.map(({ name }, index) => /** @type {[string, string]} */ ([name, `series-${index % 5}`]));
  return chart(
    { height: 340, across: "False accepts", up: "False rejects", xTicks: ticks, yTicks: ticks, keys },
    (x, y) =>
      curves.map(({ points }, index) => {
        const shown = points.filter((point) => point.every((rate) => rate >= RATES[0] && rate <= 0.5));
        return svg("polyline", {
          class: keys[index][1],
          points: shown.map(([accepts, rejects]) => `${x(place(accepts))},${y(place(rejects))}`).join(" "),
        });
      }),
  );
}

/** @typedef {{threshold: number, promised: number, rate: number, low: number, high: number}} RatePoint */

/**
 * False accepts by threshold, from 0.2 to 0.9. Each series is a line within the band of its interval.
 * @type {(series: {name: string, curve: RatePoint[]}[], threshold: number) => HTMLElement}
 */
export function falseAcceptCurves(series, threshold) {
  const across = (/** @type {number} */ score) => Math.min(1, Math.max(0, (score - 0.2) / 0.7));
  const up = (/** @type {number} */ rate) => Math.max(0, 1 + Math.log10(rate) / 4);
  const xTicks = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9].map((it) => /** @type {Tick} */ ([across(it), String(it)]));
  const yTicks = [0.0001, 0.001, 0.01, 0.1, 1].map((it) => /** @type {Tick} */ ([up(it), `${100 * it}%`]));
  const keys = series.map(({ name }, index) => /** @type {[string, string]} */ ([name, `series-${index}`]));
  const frame = { height: 280, across: "Threshold", up: "False accepts", xTicks, yTicks };
  return chart({ ...frame, keys: [...keys, ["The promise", "promise"]] }, (x, y) => {
    /** @type {(curve: RatePoint[], field: keyof RatePoint) => string} */
    const points = (curve, field) => curve.map((it) => `${x(across(it.threshold))},${y(up(it[field]))}`).join(" ");
    return [
      ...series.flatMap(({ curve }, index) => [
        svg("polygon", {
          class: `band series-${index}`,
          points: `${points(curve, "high")} ${points([...curve].reverse(), "low")}`,
        }),
        svg("polyline", { class: `series-${index}`, points: points(curve, "rate") }),
      ]),
      svg("polyline", { class: "promise", points: points(series[0].curve, "promised") }),
      ...thresholdLine(threshold, across(threshold), x, y),
    ];
  });
}
