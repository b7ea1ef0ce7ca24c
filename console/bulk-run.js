// A bulk enrolment under way: its progress, and its report.

import { Refused, get, nullOn, send } from "./api.js";
import { button, redraw } from "./controls.js";
import { badge, box, callerLink, card, counted, download, failure, h, note, prose, table } from "./dom.js";

/** @import { Enrolment, FileOutcome } from "./api.js" */
/** @import { Enrollee } from "./manifest.js" */
/**
 * @typedef {{repository: string, source: string, channel: string, agents: string}} Settings
 * @typedef {"enrolled" | "already enrolled" | "refused"} Status
 * @typedef {{id: string, file: string, status: Status, reason: string}} Line
 */

const AT_ONCE = 2;
const LINES_SHOWN = 200;
const REDRAW_MS = 300;
/** Of one voiceprint only. Any other failure stops the run. */
const REFUSALS = [409, 413, 422];
const TONES = /** @type {const} */ ({ enrolled: "good", "already enrolled": "plain", refused: "bad" });

/** @type {(outcome: FileOutcome) => string[]} */
const notesOn = ({ flaws, channel, left_out }) => [
  ...flaws,
  ...(channel === null ? [] : [`channel ${channel} was used`]),
  ...left_out.map(({ seconds, reason }) => `${seconds.toFixed(1)} s left out: ${reason}`),
];

/** A line for each file. @type {(enrollee: Enrollee, settings: Settings) => Promise<Line[]>} */
async function enrol({ id, consent, files }, { repository, source, channel, agents }) {
  const within = ["repositories", repository];
  const present = files.filter((it) => it.file);
  /** @type {(status: Status, reason: string, outcomes?: FileOutcome[]) => Line[]} */
  const lines = (status, reason, outcomes = []) =>
    files.map((listed) => {
      const outcome = outcomes[present.indexOf(listed)];
      const fault = status === "already enrolled" ? null : (listed.fault ?? outcome?.refused);
      const notes = [reason, ...(status === "enrolled" && outcome ? notesOn(outcome) : [])].filter(Boolean).join("; ");
      return { id, file: listed.path, status: fault ? "refused" : status, reason: fault ?? notes };
    });
  if (consent === false)
    return lines(
      "refused",
      "the table says that this caller has not consented; a voiceprint that they already have is left as it is",
    );
  try {
    if (consent)
      await send("POST", [...within, "consents", id], { json: { note: `listed in ${source}` } }).catch(nullOn(409));
    if (await get([...within, "voiceprints", id]).catch(nullOn(404))) return lines("already enrolled", "");
    if (present.length === 0) return lines("refused", "");
    const body = new FormData();
    present.forEach(({ file }) => file && body.append("file", file));
    const [channels, speakers] = /** @type {const} */ (["channel", "speaker"]).map((key) =>
      present.map((it) => it[key] ?? 0).join(),
    );
    const query = { channel, agents, channels, speakers };
    /** @type {Enrolment} */
    const done = await (await send("POST", [...within, "voiceprints", id, "enrolments"], { body, query })).json();
    return lines(
      "enrolled",
      done.duplicate_of.length ? `the same voice is enrolled as ${done.duplicate_of.join(", ")}` : "",
      done.files,
    );
  } catch (error) {
    if (error instanceof Refused && REFUSALS.includes(error.status))
      return lines("refused", error.message, error.files);
    throw error;
  }
}

/** A cell that a spreadsheet would run as a formula gets an apostrophe in front. @type {(lines: Line[]) => Blob} */
function asCsv(lines) {
  const quoted = (/** @type {string} */ cell) =>
    `"${(/^[\t\r\n]|^\s*[=+\-@＝＋－＠]/.test(cell) ? "'" : "") + cell.replaceAll('"', '""')}"`;
  const rows = [
    ["id", "file", "status", "reason"],
    ...lines.map(({ id, file, status, reason }) => [id, file, status, reason]),
  ];
  return new Blob(["\ufeff", ...rows.map((row) => `${row.map(quoted).join()}\r\n`)], { type: "text/csv" });
}

/** What went wrong comes first. @type {(lines: Line[], repository: string) => import("./dom.js").Child[]} */
function report(lines, repository) {
  const shown = [...lines.filter((it) => it.status === "refused"), ...lines.filter((it) => it.status !== "refused")];
  const columns = {
    Identifier: (/** @type {Line} */ it) => callerLink(repository, it.id),
    Outcome: (/** @type {Line} */ it) => badge(it.status, TONES[it.status]),
    File: (/** @type {Line} */ it) => box("by", it.file),
    Remarks: (/** @type {Line} */ it) => it.reason && prose(it.reason),
  };
  const rest =
    lines.length > LINES_SHOWN &&
    note(`These are ${LINES_SHOWN} of ${lines.length} lines. The saved report has them all.`);
  return [lines.length > 0 && table(shown.slice(0, LINES_SHOWN), columns), rest];
}

/** Starts at once. `ended` never rejects. @type {(enrollees: Enrollee[], settings: Settings) => {view: HTMLElement, ended: Promise<void>}} */
export function startRun(enrollees, settings) {
  /** @type {Line[]} */
  const lines = [];
  const counts = { enrolled: 0, "already enrolled": 0, refused: 0 };
  const progress = h("progress", { max: enrollees.length, value: 0, "aria-label": "Voiceprints done" });
  const tally = h("p", { class: "quiet" });
  const ending = h("div", { role: "status" });
  const details = box("stack");
  let isStopped = false;
  const stop = button("Stop", async () => (isStopped = true));
  const save = button("Save the report", async () => download(asCsv(lines), "enrolment-report.csv"));
  const summary = () =>
    Object.entries(counts)
      .map(([status, count]) => `${count} ${status}`)
      .join(", ");

  let drawnAt = 0;
  const waiting = enrollees.values();
  const work = async () => {
    for (const enrollee of waiting) {
      const own = await enrol(enrollee, settings).catch((error) => {
        isStopped = true;
        throw new Error(`Stopped at ${enrollee.id}: ${error.message}`);
      });
      lines.push(...own);
      counts[own.find((it) => it.status !== "refused")?.status ?? "refused"]++;
      tally.textContent = `${++progress.value} of ${counted(enrollees.length, "voiceprint")}: ${summary()}.`;
      if (performance.now() - drawnAt > REDRAW_MS) {
        redraw(details, ...report(lines, settings.repository));
        drawnAt = performance.now();
      }
      if (isStopped) return;
    }
  };
  const hold = (/** @type {Event} */ event) => event.preventDefault();
  addEventListener("beforeunload", hold);
  const ended = Promise.allSettled(Array.from({ length: AT_ONCE }, work)).then((outcomes) => {
    removeEventListener("beforeunload", hold);
    const fault = outcomes.find((it) => it.status === "rejected")?.reason;
    const unused = counted(lines.filter((it) => it.status === "refused").length, "file");
    const rest = progress.value < progress.max ? "Stopped. To go on, check and enrol the same files again." : "Done.";
    ending.replaceChildren(
      box("stack", fault && failure(fault), h("p", {}, `${rest} ${summary()}; ${unused} not used.`)),
    );
    redraw(details, ...report(lines, settings.repository));
    if (document.activeElement === stop) save.focus();
    stop.hidden = tally.hidden = true;
  });
  return {
    view: card(`Enrolment in ${settings.repository}`, progress, tally, ending, box("row", stop, save), details),
    ended,
  };
}
