// A recording's parts: choosing the caller's, and showing which speakers the server heard and what it left out.

import { get } from "./api.js";
import { button } from "./controls.js";
import { badge, box, choice, h, note, table } from "./dom.js";

/** @import { Child } from "./dom.js" */
/** @import { Coverage, FileOutcome, Group, Span, Speaker } from "./api.js" */

const SPANS_SHOWN = 6;

/** @type {() => HTMLSelectElement} */
export const channelChoice = () =>
  choice([
    ["", "The only sound"],
    ["1", "Left"],
    ["2", "Right"],
  ]);

/** The groups of whichever repository is chosen. @type {(repository: HTMLSelectElement, ifNone: string) => Promise<HTMLSelectElement>} */
export async function groupChoice(repository, ifNone) {
  const select = choice([]);
  const list = async () => {
    /** @type {Group[]} */
    const groups = await get(["repositories", repository.value, "groups"]).catch(() => []);
    select.replaceChildren(
      h("option", { value: "" }, ifNone),
      ...groups.map(({ name }) => h("option", { value: name }, name)),
    );
  };
  repository.addEventListener("change", list);
  await list();
  return select;
}

/** @type {(seconds: number) => string} */
const clock = (seconds) => {
  const tenths = Math.round(seconds * 10);
  return `${Math.floor(tenths / 600)}:${((tenths % 600) / 10).toFixed(1).padStart(4, "0")}`;
};

/** @type {(spans: Span[]) => string} */
const times = (spans) =>
  spans
    .slice(0, SPANS_SHOWN)
    .map(({ from, to }) => `${clock(from)}–${clock(to)}`)
    .join(", ") + (spans.length > SPANS_SHOWN ? " and later" : "");

/** @type {(coverage: Coverage) => Child[]} */
export const coverage = ({ channel, left_out, flaws }) => [
  ...flaws.map((flaw) => box("row", badge("flaw", "warn"), flaw)),
  channel !== null && note(`Channel ${channel} was used.`),
  left_out.length > 0 &&
    table(
      left_out,
      { "Left out": (it) => it.reason, Seconds: (it) => it.seconds.toFixed(1), When: (it) => times(it.spans) },
      "",
    ),
];

/**
 * `take` enrols one speaker of the file, by number. Without it, none is offered.
 * @type {(file: FileOutcome, take?: (speaker: number) => Promise<void>) => HTMLElement}
 */
export function heard(file, take) {
  /** @type {(speaker: Speaker) => Child} */
  const outcome = ({ number, agent, chosen }) => {
    if (agent !== null) return `the agent ${agent}`;
    if (chosen) return badge("chosen", "good");
    return take && button(`Enrol speaker ${number}`, () => take(number));
  };
  const speakers = {
    Speaker: (/** @type {Speaker} */ it) => String(it.number),
    Seconds: (/** @type {Speaker} */ it) => it.speech_seconds.toFixed(1),
    When: (/** @type {Speaker} */ it) => times(it.turns),
    Outcome: outcome,
  };
  const details = [file.speakers.length > 1 && table(file.speakers, speakers, ""), ...coverage(file)].filter(Boolean);
  return box("stack", details.length > 0 && h("h3", {}, file.name), ...details);
}
