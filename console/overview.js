// An operator's first questions: whether anything needs attention, how many calls there were, and how they ended.

import { callsOverTime, callsWith, passRate, reasons } from "./activity.js";
import { get, may, send } from "./api.js";
import { BINS, histogram } from "./charts.js";
import { announce, button, confirmed, following, keepLooking, remember } from "./controls.js";
import {
  badge,
  box,
  byName,
  card,
  choice,
  counted,
  empty,
  failure,
  field,
  h,
  link,
  note,
  prose,
  table,
  when,
} from "./dom.js";
import { showWaiting } from "./reviews.js";

/** @import { Period, Unit } from "./activity.js" */
/** @import { Entry, Page, Repository, Status } from "./api.js" */
/** @import { Child } from "./dom.js" */
/**
 * @typedef {{id: string, client: string, address: string, resources: string[], started_at: string}} Session
 * @typedef {{kind: string, repository: string, group: string, done: number, total: number}} Task
 * @typedef {{kind: string, repository: string | null, message: string}} Concern
 */

const PRESENT_EVERY_MS = 2000;
const PAST_EVERY_MS = 10_000;
const MOST_CALLS = 20;
const RECENT = 500;
/** @type {Record<string, {words: string, by: Unit, periods: number}>} */
const RANGES = {
  day: { words: "24 hours", by: "hour", periods: 24 },
  week: { words: "7 days", by: "day", periods: 7 },
  month: { words: "30 days", by: "day", periods: 30 },
  quarter: { words: "90 days", by: "day", periods: 90 },
};
/** @type {Record<string, [words: string, tone: "bad" | "warn" | "plain"]>} */
const CONCERNS = {
  "reckless-threshold": ["Threshold", "bad"],
  "false-accepts": ["False accepts", "bad"],
  "open-reviews": ["Review", "bad"],
  "replay-detection-off": ["Replays", "warn"],
  load: ["Load", "warn"],
  "failing-webhook": ["Webhook", "warn"],
  "provisional-scale": ["Scale", "plain"],
};

/** @type {(name: string, value: string, detail: string) => HTMLElement} */
const tile = (name, value, detail) => box("tile", h("span", {}, name), h("strong", {}, value), h("span", {}, detail));

/** @type {(concern: Concern) => Child} */
function remedy({ kind, repository }) {
  if (kind === "open-reviews") return link("Open the queue", "reviews", { repository: repository ?? "" });
  if (kind === "failing-webhook") return link("See the webhooks", "webhooks");
  return repository && link("See the repository", "repository", { name: repository });
}

/** @type {(concerns: Concern[]) => HTMLElement} */
function attention(concerns) {
  if (concerns.length === 0) return h("p", {}, badge("All clear", "good"), " Nothing needs attention.");
  const rows = concerns.map((it) => h("li", {}, badge(...CONCERNS[it.kind]), prose(it.message, " ", remedy(it))));
  return h("ul", { class: "concerns" }, ...rows);
}

/** @type {(periods: Period[], words: string) => HTMLElement} */
function totals(periods, words) {
  const calls = periods.reduce((sum, it) => sum + it.calls, 0);
  const [accepted, enrolled, failed] = ["accepted", "enrolled", "enrolment-failed"].map((it) =>
    callsWith(periods, [it]),
  );
  return box(
    "tiles",
    tile("Calls", calls.toLocaleString(), `in ${words}`),
    tile("Accepted", calls ? `${Number(((100 * accepted) / calls).toFixed(1))}%` : "–", counted(accepted, "call")),
    tile("Not accepted", (calls - accepted).toLocaleString(), "for the reasons below"),
    tile(
      "Enrolments",
      enrolled.toLocaleString(),
      failed ? `and ${failed.toLocaleString()} that failed` : "none failed",
    ),
  );
}

/** @type {(decisions: Entry["detail"][], repository: Repository) => Child[]} */
function scores(decisions, { name, threshold }) {
  const scored = decisions.filter((it) => !it.flags?.length);
  if (scored.length === 0) return [empty("No scores yet. They appear here as callers are verified.")];
  const counts = (/** @type {boolean} */ accepted) => {
    const bins = scored
      .filter((it) => (it.decision === "accepted") === accepted)
      .map((it) => Math.min(BINS - 1, Math.floor((((it.score ?? -1) + 1) / 2) * BINS)));
    return Array.from({ length: BINS }, (_, bin) => bins.filter((it) => it === bin).length);
  };
  const series = [
    { name: "Accepted", tone: "good", values: counts(true) },
    { name: "Not accepted", tone: "warn", values: counts(false) },
  ];
  const origin = note(`The last ${counted(scored.length, "decision")} in ${name} that nothing blocked.`);
  return [histogram(series, threshold, "Decisions"), origin];
}

/** @type {(tasks: Task[]) => HTMLElement} */
const bulkChanges = (tasks) =>
  table(tasks, {
    "Bulk change": (it) => `${it.kind.replace("-", " ")} ${it.repository} ${it.group}`,
    Progress: ({ kind, done, total }) => h("progress", { value: done, max: total, "aria-label": kind }),
    Rows: (it) => `${it.done} of ${it.total}`,
  });

/** @type {(session: Session) => Promise<void>} */
async function hangUp({ id, client }) {
  if (!(await confirmed(`Hang up this call from ${client}?`, "The IVR loses its verifier in mid-call.", "Hang up")))
    return;
  await send("DELETE", ["sessions", id]);
  announce("The call was hung up.");
}

/** @type {(status: Status, sessions: Session[], tasks: Task[]) => Child[]} */
function present(status, sessions, tasks) {
  const load = `${status.sessions} of at most ${counted(status.max_sessions, "call")}. ${status.engine_queue} of at most ${status.max_engine_queue} utterances wait for the engine. `;
  const calls = table(
    sessions.slice(0, MOST_CALLS),
    {
      "MRCP call": (it) => h("abbr", { title: it.id }, it.id.slice(0, 8)),
      Client: (it) => prose(`${it.client} ${it.address}`),
      Channels: (it) => it.resources.join(", "),
      Since: (it) => h("time", {}, new Date(it.started_at).toLocaleTimeString()),
      ...(may(status, "operator") && { Actions: (/** @type {Session} */ it) => button("Hang up", () => hangUp(it)) }),
    },
    "No MRCP calls are under way.",
  );
  return [
    h("p", {}, load, link("See live calls with an agent", "streams")),
    calls,
    sessions.length > MOST_CALLS && note(`The oldest ${MOST_CALLS} of ${sessions.length}.`),
    tasks.length > 0 && bulkChanges(tasks),
  ];
}

/** @type {import("./api.js").View} */
export async function overview({ parameters, status, left }) {
  /** @type {Repository[]} */
  const all = await get(["repositories"]);
  const repository = choice([["", "All"], ...byName(all)], parameters.get("repository"));
  const range = choice(
    Object.entries(RANGES).map(([name, { words }]) => [name, `Last ${words}`]),
    parameters.get("range"),
  );
  const concerns = following((/** @type {Concern[]} */ found) => [attention(found)]);
  const past = following((/** @type {[Period[], (typeof RANGES)[string]]} */ [periods, { words, by }]) => [
    totals(periods, words),
    card(`Calls by ${by}`, ...callsOverTime(periods, by)),
    box(
      "columns",
      card("Why calls were not accepted", reasons(periods)),
      card("Share accepted", passRate(periods, by)),
    ),
  ]);
  const recent = following((/** @type {Parameters<typeof scores>} */ data) => scores(...data));
  const now = following((/** @type {Parameters<typeof present>} */ data) => present(...data));
  const trouble = following((/** @type {string} */ fault) => [fault && failure(fault)]);

  let latest = 0;
  async function showPast() {
    const turn = ++latest;
    const { by, periods } = RANGES[range.value];
    const scored =
      all.find((it) => it.name === repository.value) ?? all.toSorted((a, b) => b.voiceprints - a.voiceprints)[0];
    /** @type {[Concern[], Period[], Page<Entry>]} */
    const [found, counts, { items }] = await Promise.all([
      get(["attention"]),
      get(["activity"], { by, periods, repository: repository.value, utc_offset: -new Date().getTimezoneOffset() }),
      get(["audit"], { kind: "decision", repository: scored?.name, limit: RECENT }),
    ]);
    if (turn !== latest) return;
    concerns.show(found);
    past.show([counts, RANGES[range.value]]);
    if (scored) recent.show([items.map((it) => it.detail), scored]);
    await showWaiting();
  }
  const showPresent = async () => now.show(await Promise.all([get(["status"]), get(["sessions"]), get(["tasks"])]));
  /** @type {(show: () => Promise<void>) => () => Promise<void>} */
  const warily = (show) => async () => {
    if (document.hidden && latest > 0) return;
    await show().then(
      () => trouble.show(""),
      (error) => trouble.show(error.message),
    );
  };
  for (const picker of [repository, range])
    picker.addEventListener(
      "change",
      () => (remember({ repository: repository.value, range: range.value }), warily(showPast)()),
    );
  await Promise.all([
    keepLooking(left, PRESENT_EVERY_MS, warily(showPresent)),
    keepLooking(left, PAST_EVERY_MS, warily(showPast)),
  ]);

  const about = `Version ${status.version}, with the model ${status.model}. Running since `;
  return [
    box("heading", h("h1", {}, "Overview"), box("row", field("Repository", repository), field("Time", range))),
    trouble.place,
    card("Needs attention", concerns.place),
    past.place,
    card("Recent scores", recent.place),
    card("On this node now", now.place),
    h("p", { class: "quiet prose" }, about, when(status.started_at), "."),
  ];
}
