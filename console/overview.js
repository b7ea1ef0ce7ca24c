// Load, live calls and recent scores.

import { get, send } from "./api.js";
import { entries } from "./audit.js";
import { BINS, histogram } from "./charts.js";
import { box, button, card, choice, empty, failure, field, h, link, note, table, when } from "./dom.js";

/** @import { Entry, Page, Repository, Status } from "./api.js" */
/** @typedef {{id: string, client: string, address: string, resources: string[], started_at: string}} Session */

/** @typedef {{kind: string, repository: string, group: string, done: number, total: number}} Task */

const REFRESH_MS = 2000;
const MOST_CALLS = 20;
const RECENT = 500;

/** @type {(name: string, value: string | number, detail: string) => HTMLElement} */
const tile = (name, value, detail) => box("tile", h("span", {}, name), h("strong", {}, value), h("span", {}, detail));

/** @type {(decisions: Entry[], threshold: number) => HTMLElement} */
function scores(decisions, threshold) {
  const scored = decisions.map((entry) => entry.detail).filter((it) => !it.flags?.length);
  if (scored.length === 0) return empty("No scores yet. They appear here as callers are verified.");
  const counts = (/** @type {boolean} */ accepted) => {
    const bins = scored
      .filter((it) => (it.decision === "accepted") === accepted)
      .map((it) => Math.min(BINS - 1, Math.floor((((it.score ?? -1) + 1) / 2) * BINS)));
    return Array.from({ length: BINS }, (_, bin) => bins.filter((it) => it === bin).length);
  };
  const series = [
    { name: "Accepted", tone: "good", values: counts(true) },
    { name: "Not accepted", tone: "bad", values: counts(false) },
  ];
  return histogram(series, threshold, "Decisions");
}

/** @type {(tasks: Task[]) => HTMLElement} */
const progress = (tasks) =>
  table(
    tasks,
    {
      Change: (it) => it.kind,
      Where: (it) => `${it.repository} ${it.group}`,
      Progress: ({ kind, done, total }) => h("progress", { value: done, max: total, "aria-label": kind }),
      Rows: (it) => `${it.done} of ${it.total}`,
    },
    "",
  );

/** @type {import("./api.js").View} */
export async function overview({ parameters, status, left }) {
  /** @type {Repository[]} */
  const all = await get(["repositories"]);
  const shown =
    all.find((it) => it.name === parameters.get("repository")) ??
    all.reduce((a, b) => (b.voiceprints > a.voiceprints ? b : a));
  const picker = choice(
    all.map(({ name }) => [name, name]),
    shown.name,
  );
  picker.addEventListener("change", () => (location.hash = `overview?repository=${picker.value}`));
  const [trouble, tiles, calls, chart, latest] = [box("stack"), box("tiles"), box("stack"), box("stack"), box("stack")];

  const running = box("stack");
  const bulk = card("Bulk changes", running);
  bulk.hidden = true;

  /** @type {(session: Session) => HTMLElement | false} */
  const hangUp = ({ id }) =>
    status.role !== "viewer" && button("Hang up", () => send("DELETE", ["sessions", id]).then(refresh));

  /** @type {() => Promise<void>} */
  async function refresh() {
    /** @type {[Status, Session[], Task[], Page<Entry>]} */
    const [now, sessions, tasks, { items }] = await Promise.all([
      get(["status"]),
      get(["sessions"]),
      get(["tasks"]),
      get(["audit"], { kind: "decision", repository: shown.name, limit: RECENT }),
    ]);
    const accepted = items.filter((it) => it.detail.decision === "accepted").length;
    tiles.replaceChildren(
      tile("Calls", now.sessions, `of at most ${now.max_sessions}`),
      tile("Waiting for the engine", now.engine_queue, `of at most ${now.max_engine_queue} utterances`),
      tile(
        "Accepted",
        items.length ? `${Math.round((100 * accepted) / items.length)}%` : "–",
        items.length ? `of the last ${items.length} in ${shown.name}` : "no decisions yet",
      ),
      tile(
        "Voiceprints",
        all.reduce((sum, it) => sum + it.voiceprints, 0),
        all.length === 1 ? "in one repository" : `in ${all.length} repositories`,
      ),
    );
    /** @type {Record<string, (session: Session) => import("./dom.js").Child>} */
    const columns = {
      Call: (it) => h("abbr", { title: it.id }, it.id.slice(0, 8)),
      Client: (it) => `${it.client} ${it.address}`,
      Channels: (it) => it.resources.join(", "),
      Since: (it) => h("time", {}, new Date(it.started_at).toLocaleTimeString()),
      "": hangUp,
    };
    const rest = sessions.length > MOST_CALLS ? `The oldest ${MOST_CALLS} of ${sessions.length}.` : "";
    update(calls, table(sessions.slice(0, MOST_CALLS), columns, "No calls are under way."), note(rest));
    bulk.hidden = tasks.length === 0;
    update(running, progress(tasks));
    update(chart, scores(items, shown.threshold));
    update(latest, entries(items.slice(0, 5), "No decisions yet."));
  }

  /** @type {() => Promise<void>} */
  async function poll() {
    if (left.aborted) return;
    if (!document.hidden)
      await refresh().then(
        () => trouble.replaceChildren(),
        (error) => update(trouble, failure(error)),
      );
    trouble.hidden = !trouble.firstChild;
    setTimeout(poll, REFRESH_MS);
  }
  await poll();
  const about = h(
    "p",
    { class: "quiet" },
    `Version ${status.version}, with the model ${status.model}. Running since `,
    when(status.started_at),
    ".",
  );
  const columns = box(
    "columns",
    card("Recent scores", box("row", field("Repository", picker)), chart),
    card("MRCP calls", calls, h("p", {}, link("Live calls with an agent", "streams"))),
  );
  return [h("h1", {}, "Overview"), trouble, tiles, bulk, columns, card("Latest decisions", latest), about];
}

/**
 * What has not changed is left alone, so that it keeps the keyboard's focus.
 * @type {(place: HTMLElement, ...content: HTMLElement[]) => void}
 */
function update(place, ...content) {
  if (!content.every((node, index) => node.isEqualNode(place.children[index] ?? null)))
    place.replaceChildren(...content);
}
