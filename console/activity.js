// How calls have ended, over hours or days.

import { chart, countAxis, svg } from "./chart.js";
import { box, counted, empty, folded, h, table } from "./dom.js";

/** @import { Tick } from "./chart.js" */
/** @typedef {{start: string, calls: number, accepted: number, outcomes: Record<string, number>}} Period */
/** @typedef {"hour" | "day"} Unit */

/** The bands of a bar, from the bottom, each with its outcomes in words. @type {{name: string, tone: string, outcomes: Record<string, string>}[]} */
const BANDS = [
  { name: "Accepted", tone: "good", outcomes: { accepted: "Accepted" } },
  { name: "No match", tone: "warn", outcomes: { "no-match": "The voice did not match" } },
  {
    name: "Blocked",
    tone: "bad",
    outcomes: {
      watchlist: "On a watchlist",
      replay: "A replayed recording",
      "wrong-digits": "Wrong digits",
      "speaker-changed": "Another person took over",
      locked: "Locked out",
      suspended: "Suspended",
    },
  },
  {
    name: "Not checked",
    tone: "plain",
    outcomes: {
      "too-little-speech": "Too little speech",
      "not-enrolled": "Not enrolled",
      "no-consent": "No consent",
      fault: "A fault of the server or platform",
    },
  },
];
/** Of a period's width. */
const BAR = 0.76;

/** @type {(periods: Period[], outcomes: string[]) => number} */
export const callsWith = (periods, outcomes) =>
  periods.flatMap((period) => outcomes.map((name) => period.outcomes[name] ?? 0)).reduce((a, b) => a + b, 0);

/** @type {(period: Period, unit: Unit) => string} */
const startOf = ({ start }, unit) =>
  new Date(start).toLocaleString([], unit === "hour" ? { timeStyle: "short" } : { day: "numeric", month: "short" });

/** @type {(period: Period, band: (typeof BANDS)[number]) => number} */
const inBand = (period, band) => callsWith([period], Object.keys(band.outcomes));

/** @type {(periods: Period[], unit: Unit) => Tick[]} */
const timeTicks = (periods, unit) => periods.map((it, place) => [(place + 0.5) / periods.length, startOf(it, unit)]);

/** @type {(periods: Period[], unit: Unit) => HTMLElement[]} */
export function callsOverTime(periods, unit) {
  const busy = periods.filter((it) => it.calls > 0);
  if (busy.length === 0) return [empty("No calls in this time.")];
  const { top, ticks } = countAxis(periods.map((it) => it.calls));
  const keys = BANDS.map(({ name, tone }) => /** @type {[string, string]} */ ([name, tone]));
  const frame = { height: 240, up: "Calls", xTicks: timeTicks(periods, unit), yTicks: ticks, keys, isTimeline: true };
  const bars = chart(frame, (x, y) =>
    periods.flatMap((period, place) => {
      let below = 0;
      return BANDS.filter((band) => inBand(period, band) > 0).map((band) => {
        const calls = inBand(period, band);
        const shape = {
          x: x((place + (1 - BAR) / 2) / periods.length),
          width: x(BAR / periods.length) - x(0),
          y: y((below += calls) / top),
          height: y(0) - y(calls / top),
        };
        return svg(
          "rect",
          { class: band.tone, ...shape },
          svg("title", {}, `${startOf(period, unit)}, ${band.name}: ${calls}`),
        );
      });
    }),
  );
  const figures = table(busy.toReversed(), {
    From: (it) => startOf(it, unit),
    Calls: (it) => it.calls,
    ...Object.fromEntries(BANDS.map((band) => [band.name, (/** @type {Period} */ it) => inBand(it, band)])),
  });
  return [bars, folded("The figures", figures)];
}

/** @type {(periods: Period[], unit: Unit) => HTMLElement} */
export function passRate(periods, unit) {
  if (periods.every((it) => it.calls === 0)) return empty("No calls in this time.");
  const yTicks = [0, 0.5, 1].map((at) => /** @type {Tick} */ ([at, `${100 * at}%`]));
  const frame = { height: 220, up: "Accepted", xTicks: timeTicks(periods, unit), yTicks, keys: [], isTimeline: true };
  return chart(frame, (x, y) => {
    const points = periods.map(
      (it, place) => it.calls && [x((place + 0.5) / periods.length), y(it.accepted / it.calls)],
    );
    // A period with no calls has no rate, and breaks the line.
    const steps = points.map((point, place) => (point ? `${points[place - 1] ? "L" : "M"}${point}` : ""));
    const dots = points.flatMap((point) =>
      point ? [svg("circle", { class: "good", cx: point[0], cy: point[1], r: 2.5 })] : [],
    );
    return [svg("path", { class: "good", d: steps.join("") }), ...dots];
  });
}

/** @type {(periods: Period[]) => HTMLElement} */
export function reasons(periods) {
  const all = BANDS.slice(1).flatMap(({ tone, outcomes }) =>
    Object.entries(outcomes).map(([name, words]) => ({ words, tone, calls: callsWith(periods, [name]) })),
  );
  const found = all.filter((it) => it.calls > 0).sort((a, b) => b.calls - a.calls);
  if (found.length === 0) return empty("No call failed in this time.");
  const rows = found.map(({ words, tone, calls }) => {
    const bar = box(`bar ${tone}`);
    bar.style.width = `${(100 * calls) / found[0].calls}%`;
    return h("li", {}, h("span", {}, words), h("span", { class: "quiet" }, counted(calls, "call")), bar);
  });
  return h("ul", { class: "bars" }, ...rows);
}
