// Histograms of scores, and curves of error rates.

import { box, filled, h } from "./dom.js";

/** @typedef {[place: number, label: string]} Tick A place is from 0 to 1. */

export const BINS = 40;
const [WIDTH, LEFT, RIGHT, TOP, BOTTOM] = [560, 56, 14, 22, 42];
const RATES = [0.0001, 0.001, 0.01, 0.05, 0.2, 0.5];

/** @type {(tag: string, attributes: import("./dom.js").Attributes, ...children: import("./dom.js").Child[]) => SVGElement} */
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(place: number) => number} */
const x = (place) => LEFT + place * (WIDTH - LEFT - RIGHT);

/**
 * @param {{height: number, across: string, up: string, xTicks: Tick[], yTicks: Tick[], keys: [string, string][]}} frame
 * @param {(y: (place: number) => number) => SVGElement[]} marks
 * @returns {HTMLElement}
 */
function chart({ height, across, up, xTicks, yTicks, keys }, marks) {
  const y = (/** @type {number} */ place) => height - BOTTOM - place * (height - TOP - BOTTOM);
  const picture = svg(
    "svg",
    {
      class: "chart",
      viewBox: `0 0 ${WIDTH} ${height}`,
      role: "img",
      "aria-label": `${up} by ${across}`,
      "text-anchor": "middle",
    },
    ...xTicks.flatMap(([at, label]) => [
      svg("line", { class: "grid", x1: x(at), x2: x(at), y1: y(0), y2: y(1) }),
      svg("text", { x: x(at), y: y(0) + 17 }, label),
    ]),
    ...yTicks.flatMap(([at, label]) => [
      svg("line", { class: "grid", x1: x(0), x2: x(1), y1: y(at), y2: y(at) }),
      svg("text", { x: LEFT - 6, y: y(at) + 4, "text-anchor": "end" }, label),
    ]),
    svg("text", { x: x(0.5), y: height - 4 }, across),
    svg("text", { transform: `translate(10 ${y(0.5)}) rotate(-90)` }, up),
    ...marks(y),
  );
  return box("stack", picture, box("row", ...keys.map(([name, tone]) => h("span", { class: `key ${tone}` }, name))));
}

/**
 * Each series has `BINS` values, for equal parts of the scale.
 * @type {(series: {name: string, tone: string, values: number[]}[], threshold: number, up: string) => HTMLElement}
 */
export function histogram(series, threshold, up) {
  const top = 2 * Math.ceil(Math.max(1, ...series.flatMap((it) => it.values)) / 2);
  const xTicks = [-1, -0.5, 0, 0.5, 1].map((score) => /** @type {Tick} */ ([(score + 1) / 2, String(score)]));
  const yTicks = [0, 0.5, 1].map((at) => /** @type {Tick} */ ([at, String(at * top)]));
  const line = x((threshold + 1) / 2);
  return chart(
    { height: 320, across: "Score", up, xTicks, yTicks, keys: series.map((it) => [it.name, it.tone]) },
    (y) => [
      ...series.flatMap(({ tone, values }) =>
        values.map((value, bin) =>
          svg("rect", {
            class: tone,
            x: x(bin / BINS) + 1,
            y: y(value / top),
            width: x(1 / BINS) - x(0) - 2,
            height: y(0) - y(value / top),
          }),
        ),
      ),
      svg("line", { class: "threshold", x1: line, x2: line, y1: y(0), y2: y(1) - 4 }),
      svg("text", { x: Math.min(line, WIDTH - 45), y: 12 }, `threshold ${threshold}`),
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
  return chart({ height: 380, across: "False accepts", up: "False rejects", xTicks: ticks, yTicks: ticks, keys }, (y) =>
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
  const line = x(across(threshold));
  const frame = { height: 340, across: "Threshold", up: "False accepts", xTicks, yTicks };
  return chart({ ...frame, keys: [...keys, ["The promise", "promise"]] }, (y) => {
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
      svg("line", { class: "threshold", x1: line, x2: line, y1: y(0), y2: y(1) - 4 }),
      svg("text", { x: Math.min(line, WIDTH - 45), y: 12 }, `threshold ${threshold}`),
    ];
  });
}
