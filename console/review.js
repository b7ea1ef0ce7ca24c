// One item of the review queue: the evidence, and what to do about it.

import { get, may, nullOn, send } from "./api.js";
import { trail } from "./audit.js";
import { button, confirmed } from "./controls.js";
import {
  badge,
  box,
  byName,
  callerLink,
  card,
  choice,
  facts,
  field,
  h,
  link,
  note,
  prose,
  table,
  tick,
  when,
} from "./dom.js";
import { KINDS, changeReview, stateBadge } from "./reviews.js";
import { standing } from "./standing.js";

/** @import { Entry, Group, Page, Repository, View, Voiceprint } from "./api.js" */
/** @import { Review } from "./reviews.js" */
/** @typedef {{id: string, part: string, score?: number | null, voiceprint: Voiceprint | null}} Party */

/** No call lasts longer, so its entries are within this of any one of them. */
const LONGEST_CALL_MS = 24 * 3600_000;
/** Offered where the repository has no watchlist yet. */
const FIRST_WATCHLIST = "fraud";

/** What the item's own identifier was given for. Only its audit entry says. @type {(review: Review) => Promise<string>} */
async function partOf({ id, kind, repository }) {
  if (kind === "duplicate-voice") return "being enrolled";
  /** @type {Page<Entry>} */
  const { items } = await get(["audit"], { repository, after: id + 1, limit: 1 });
  const entry = items.find((it) => it.sequence === id);
  // The entry may have been archived; and on a live call a hit can come before the identifier.
  if (!entry || (kind === "watchlist-hit" && !entry.detail.claimed)) return "named in the call";
  return entry.detail.mode === "enrol" || entry.kind === "enrolment-refused" ? "being enrolled" : "claimed";
}

/** The voiceprints that the item names, as they stand now. @type {(review: Review) => Promise<Party[]>} */
async function partiesOf(item) {
  const { repository, voiceprint: claimed, matches, watchlist } = item;
  const own = await partOf(item);
  const other = watchlist ? `member of ${watchlist}` : "has the same voice";
  const ids = new Set([...(claimed === null ? [] : [claimed]), ...matches.map((it) => it.id)]);
  /** @type {(id: string) => Promise<Party>} */
  const party = async (id) => ({
    id,
    part: id === claimed ? own : other,
    score: matches.find((it) => it.id === id)?.score,
    voiceprint: await get(["repositories", repository, "voiceprints", id]).catch(nullOn(404)),
  });
  return Promise.all([...ids].map(party));
}

/** @type {(review: Review, parties: Party[], policy: Repository) => HTMLElement} */
function evidence(it, parties, policy) {
  const first = it.replay_of?.call && link(it.replay_of.call, "audit", { search: it.replay_of.call });
  return card(
    "What happened",
    h("p", { class: "lead prose" }, it.summary),
    table(parties, {
      Voiceprint: ({ id, part }) => prose(callerLink(it.repository, id), h("p", { class: "quiet" }, part)),
      Score: ({ score }) => h("span", { class: "whole" }, score?.toFixed(2) ?? "–"),
      "Standing now": ({ voiceprint }) => (voiceprint ? standing(voiceprint, policy) : badge("not enrolled", "plain")),
    }),
    facts({
      Time: when(it.at),
      Repository: link(it.repository, "repository", { name: it.repository }),
      [it.live ? "Live call" : "Call"]: it.call,
      "Call ID or tag": it.call_id,
      Client: it.client,
      [it.replay_of?.enrolment ? "Enrolled in call" : "First heard in call"]: first,
    }),
  );
}

/** @type {(review: Review, parties: Party[], groups: Group[], change: (json: object) => Promise<void>) => HTMLElement[]} */
function decision(it, parties, groups, change) {
  const why = h("textarea", { rows: 3, maxlength: 1000, required: true });
  const enrolled = parties.filter((party) => party.voiceprint);
  const targets = enrolled.map(({ id }) => h("input", { type: "checkbox", value: id, checked: id === it.voiceprint }));
  const suspend = h("input", { type: "checkbox" });
  const watchlists = byName(groups.filter((group) => group.watchlist));
  const mayMake = watchlists.length === 0 && groups.every((group) => group.name !== FIRST_WATCHLIST);
  const offered = /** @type {[string, string][]} */ (
    mayMake ? [[FIRST_WATCHLIST, `A new one, ${FIRST_WATCHLIST}`]] : watchlists
  );
  const watchlist = choice([["", "None"], ...offered]);

  const confirm = async () => {
    if (!why.reportValidity()) return;
    const json = { state: "confirmed", note: why.value };
    if (!suspend.checked && !watchlist.value) return change(json);
    const voiceprints = targets.filter((target) => target.checked).map((target) => target.value);
    if (voiceprints.length === 0) throw new Error("Choose the voiceprint to act on.");
    const verbs = [suspend.checked && "suspend", watchlist.value && "watchlist"].filter(Boolean).join(" and ");
    const consequences = [
      suspend.checked && "A suspended voiceprint accepts nobody until it is resumed.",
      watchlist.value &&
        `The enrolled voice goes on ${watchlist.value}, not this caller's, and is then refused in every call. If it is a victim's, that shuts the customer out.`,
    ];
    const question = `Confirm, and ${verbs} ${voiceprints.join(", ")}?`;
    if (!(await confirmed(question, consequences.filter(Boolean).join(" "), `Confirm and ${verbs}`))) return;
    if (mayMake && watchlist.value)
      await send("PUT", ["repositories", it.repository, "groups", watchlist.value], { json: { watchlist: true } });
    await change({ ...json, voiceprints, suspend: suspend.checked, watchlist: watchlist.value || null });
  };
  const measures = h(
    "fieldset",
    { class: "stack", hidden: enrolled.length === 0 },
    h("legend", {}, "If you confirm it, act on"),
    ...enrolled.map(({ id, part }, place) => tick(`${id} (${part})`, targets[place])),
    box("row spaced", field("Put on the watchlist", watchlist), tick("Suspend", suspend)),
  );
  const dismiss = button("Dismiss", () => change({ state: "dismissed", note: why.value }));
  return [
    field("Note, which a confirmation needs", why),
    measures,
    box("row", button("Confirm as fraud", confirm, "primary"), dismiss),
  ];
}

/** @type {(review: Review, next: Review | undefined, reopen: HTMLElement | false) => import("./dom.js").Child[]} */
function outcome({ state, resolution }, next, reopen) {
  if (!resolution) return [note("An operator has yet to look at this.")];
  const { by, at, note: said, voiceprints, suspended, watchlist } = resolution;
  const onward = next
    ? link("Next open item", "review", { id: String(next.id) })
    : link("Back to the queue", "reviews");
  return [
    facts({
      [state === "confirmed" ? "Confirmed by" : "Dismissed by"]: by,
      Time: when(at),
      Note: said,
      Suspended: suspended && voiceprints.join(", "),
      Watchlisted: watchlist && `${voiceprints.join(", ")}, on ${watchlist}`,
    }),
    // The link is last, so that the focus comes to it and not to Reopen.
    box("row spaced", reopen, onward),
  ];
}

/** @type {View} */
export async function review({ parameters, status, reload }) {
  const path = ["reviews", parameters.get("id") ?? ""];
  /** @type {Review} */
  const it = await get(path);
  const [since, until] = [-1, 1].map((side) => new Date(Date.parse(it.at) + side * LONGEST_CALL_MS).toISOString());
  /** @type {[Party[], Repository, Group[], Page<Review>, HTMLElement]} */
  const [parties, policy, groups, open, history] = await Promise.all([
    partiesOf(it),
    get(["repositories", it.repository]),
    get(["repositories", it.repository, "groups"]),
    get(["reviews"], { state: "open", limit: 1 }),
    trail({ repository: it.repository, search: it.call, since, until }),
  ]);
  /** @type {(json: object) => Promise<void>} */
  const change = async (json) => {
    await changeReview(it, json);
    await reload();
  };
  const mayChange = may(status, "operator");
  const reopen = mayChange && button("Reopen", () => change({ state: "open" }));
  const content =
    it.state === "open" && mayChange ? decision(it, parties, groups, change) : outcome(it, open.items[0], reopen);
  return [
    box("heading start", h("h1", {}, link("Review", "reviews"), ` / ${KINDS[it.kind]} ${it.id}`), stateBadge(it)),
    box("columns", evidence(it, parties, policy), card("Decision", ...content)),
    card("This call", history),
  ];
}
