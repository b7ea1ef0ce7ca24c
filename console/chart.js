// The frame of a chart. It is drawn at the width that it has, so that its labels keep their size on any screen.

import { box, filled, h } from "./dom.js";

/**
 * @typedef {[place: number, label: string]} Tick A place is from 0 to 1.
 * @typedef {(place: number) => number} Axis
 * @typedef {{height: number, across?: string, up: string, xTicks: Tick[], yTicks: Tick[], keys: [name: string, tone: string][],
 *   isTimeline?: boolean}} Frame
 */

const LEFT = 64;
const RIGHT = 20;
const TOP = 22;
/** In pixels, at the labels' size. */
const LETTER = 7.5;

/** @type {(tag: string, attributes: import("./dom.js").Attributes, ...children: import("./dom.js").Child[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** As many as have room for their labels, evenly spaced. @type {(ticks: Tick[], x: Axis) => Tick[]} */
function fitting(ticks, x) {
  /** @type {(tick: Tick, place: number, all: Tick[]) => boolean} */
  const hasRoom = ([at, label], place, all) =>
    place === 0 || x(at) - x(all[place - 1][0]) >= (LETTER * (label.length + all[place - 1][1].length)) / 2 + 12;
  for (let step = 1; ; step++) {
    const kept = ticks.filter((_, place) => place % step === 0);
    if (kept.every(hasRoom)) return kept;
  }
}

/** @type {(frame: Frame, marks: (x: Axis, y: Axis) => SVGElement[]) => HTMLElement} */
export function chart({ height, across, up, xTicks, yTicks, keys, isTimeline }, marks) {
  const label = `${up} by ${across ?? "time"}`;
  const picture = svg("svg", { class: "chart", height, role: "img", "aria-label": label, "text-anchor": "middle" });
  const bottom = height - (across ? 42 : 24);
  /** @type {(width: number) => void} */
  const draw = (width) => {
    /** @type {Axis} */
    const x = (place) => LEFT + place * (width - LEFT - RIGHT);
    /** @type {Axis} */
    const y = (place) => bottom - place * (bottom - TOP);
    picture.replaceChildren(
      ...fitting(xTicks, x).flatMap(([at, text]) => [
        svg("line", { class: "grid", x1: x(at), x2: x(at), y1: y(0), y2: isTimeline ? y(0) + 4 : y(1) }),
        svg("text", { x: x(at), y: y(0) + 17 }, text),
      ]),
      ...yTicks.flatMap(([at, text]) => [
        svg("line", { class: "grid", x1: x(0), x2: x(1), y1: y(at), y2: y(at) }),
        svg("text", { x: LEFT - 6, y: y(at) + 4, "text-anchor": "end" }, text),
      ]),
      svg("text", { x: x(0.5), y: height - 4 }, across),
      svg("text", { transform: `translate(13 ${y(0.5)}) rotate(-90)` }, up),
      ...marks(x, y),
    );
  };
  const holder = box("", picture);
  new ResizeObserver(([{ contentRect }]) => contentRect.width > LEFT + RIGHT && draw(contentRect.width)).observe(
    holder,
  );
  return box(
    "stack",
    holder,
    box("row keys", ...keys.map(([name, tone]) => h("span", { class: `key ${tone}` }, name))),
  );
}

/** The top of an axis of counts, and its ticks. @type {(counts: number[]) => {top: number, ticks: Tick[]}} */
export function countAxis(counts) {
  const half = Math.max(2, ...counts) / 2;
  const power = 10 ** Math.floor(Math.log10(half));
  const top = 2 * power * Math.ceil(half / power);
  const compact = new Intl.NumberFormat([], { notation: "compact" });
  return { top, ticks: [0, 0.5, 1].map((at) => [at, compact.format(at * top)]) };
}
