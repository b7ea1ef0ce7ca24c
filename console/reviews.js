// The review queue.

import { Refused, get, may, send } from "./api.js";
import { announce, button, filters, paged, redraw, remember } from "./controls.js";
import { badge, box, byName, choice, field, h, link, prose, table, when } from "./dom.js";

/** @import { Page, Repository, View } from "./api.js" */
/**
 * @typedef {{by: string, at: string, note: string, voiceprints: string[], suspended: boolean,
 *   watchlist: string | null}} Resolution
 * @typedef {{id: number, kind: string, at: string, state: string, summary: string, repository: string,
 *   voiceprint: string | null, matches: {id: string, score: number | null}[], threshold: number | null,
 *   watchlist: string | null, replay_of: {call: string | null, enrolment: boolean} | null, client: string,
 *   call: string, call_id: string | null, live: boolean, resolution: Resolution | null}} Review
 */

const MOST_COUNTED = 99;
/** @type {Record<string, string>} */
export const KINDS = {
  "watchlist-hit": "Watchlist hit",
  replay: "Replay",
  "failed-challenge": "Failed challenge",
  "duplicate-voice": "Duplicate voice",
  "lock-out": "Lock-out",
};

/** @type {(review: Review) => HTMLElement} */
export const stateBadge = ({ state }) =>
  badge(state, state === "open" ? "warn" : state === "confirmed" ? "bad" : "plain");

/** Puts the number of open items beside the queue's link. @type {() => Promise<void>} */
export async function showWaiting() {
  /** @type {Page<Review> | null} */
  const page = await get(["reviews"], { state: "open", limit: MOST_COUNTED }).catch(() => null);
  const count = /** @type {HTMLElement} */ (document.querySelector("#waiting"));
  count.hidden = !page?.items.length;
  count.textContent = `${page?.items.length}${page?.next ? "+" : ""}`;
}

/** A colleague may have been quicker. @type {(review: Pick<Review, "id" | "kind">, json: object, advice?: string) => Promise<void>} */
export async function changeReview({ id, kind }, json, advice = "") {
  const path = ["reviews", String(id)];
  try {
    /** @type {Review} */
    const { state } = await (await send("PUT", path, { json })).json();
    announce(`${KINDS[kind]} ${id} is ${state}.${advice}`);
  } catch (error) {
    if (!(error instanceof Refused && error.status === 409)) throw error;
    /** @type {Review} */
    const { state, resolution } = await get(path);
    // An item that is still open had another conflict, such as a voiceprint that is gone.
    if (!resolution) throw error;
    announce(`${KINDS[kind]} ${id} was already ${state} by ${resolution.by}.`, true);
  }
}

/** @type {(items: Review[], ifEmpty: string, last?: Record<string, (review: Review) => import("./dom.js").Child>) => HTMLElement} */
export const reviewTable = (items, ifEmpty, last = { State: stateBadge }) =>
  table(
    items,
    {
      Item: (it) => h("span", { class: "whole" }, link(KINDS[it.kind], "review", { id: String(it.id) })),
      "What happened": (it) =>
        prose(
          it.summary,
          h("p", { class: "quiet" }, `In ${it.repository}, call ${it.call_id ?? it.call} from ${it.client}`),
        ),
      Time: (it) => when(it.at),
      ...last,
    },
    ifEmpty,
  );

/** @type {View} */
export async function reviews({ parameters, status }) {
  /** @type {Repository[]} */
  const all = await get(["repositories"]);
  const states = /** @type {[string, string][]} */ ([
    ["open", "Open"],
    ["confirmed", "Confirmed"],
    ["dismissed", "Dismissed"],
    ["any", "Any"],
  ]);
  const state = choice(states, parameters.get("state"));
  const kind = choice([["", "Any"], ...Object.entries(KINDS)], parameters.get("kind"));
  const repository = choice([["", "All"], ...byName(all)], parameters.get("repository"));
  const voiceprint = h("input", { value: parameters.get("voiceprint") ?? "", size: 14 });
  const results = box("stack");

  /** @type {(review: Review) => Promise<void>} */
  const dismiss = async ({ id, kind }) => {
    await changeReview({ id, kind }, { state: "dismissed" }, " It can be reopened under Dismissed.");
    await Promise.all([list(results.querySelectorAll("tbody tr").length - 1), showWaiting()]);
  };
  const chosen = () => ({
    state: state.value,
    kind: kind.value,
    repository: repository.value,
    voiceprint: voiceprint.value.trim(),
  });
  async function list(atLeast = 0) {
    const query = { ...chosen(), state: state.value === "any" ? "" : state.value, limit: 25 };
    const isQueue = query.state === "open";
    const ifEmpty = isQueue && !query.kind && !query.voiceprint ? "Nothing waits for review." : "No item matches.";
    const actions = { Actions: (/** @type {Review} */ it) => button("Dismiss", () => dismiss(it)) };
    /** @type {(after?: string) => Promise<Page<Review>>} */
    const load = (after) => get(["reviews"], { ...query, after });
    const last = isQueue && may(status, "operator") ? actions : undefined;
    redraw(results, await paged(load, (items) => reviewTable(items, ifEmpty, last), atLeast));
  }
  await list();
  const fields = [
    field("State", state),
    field("Kind", kind),
    field("Repository", repository),
    field("Identifier", voiceprint),
  ];
  const search = filters(() => (remember(chosen()), list()), ...fields);
  return [h("h1", {}, "Review"), h("section", { "aria-label": "Items" }, search, results)];
}
