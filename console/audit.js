// The audit trail.

import { get, send } from "./api.js";
import { badge, box, button, card, choice, field, form, h, link, paged, table, verdict, when } from "./dom.js";

/** @import { Entry, Page } from "./api.js" */

/** @type {(entry: Entry) => HTMLElement} */
function outcome({ detail }) {
  const { decision, score = -1, threshold = 0, flags = [] } = detail;
  const all = Object.entries(detail).map(([name, value]) => h("div", { class: "quiet" }, `${name}: ${value}`));
  const cause = flags.join(", ") || ("score" in detail ? "" : detail.reason);
  const figures = ` ${cause || `${score.toFixed(2)} against ${threshold.toFixed(2)}`}`;
  return all.length
    ? h(
        "details",
        {},
        decision ? h("summary", {}, verdict(decision), figures) : h("summary", { class: "quiet" }, "Detail"),
        ...all,
      )
    : h("span");
}

/** @type {(items: Entry[], ifEmpty: string) => HTMLElement} */
export const entries = (items, ifEmpty) =>
  table(
    items,
    {
      Time: (it) => when(it.at),
      Event: (it) => h("span", { class: "whole" }, it.kind),
      By: (it) => it.actor,
      Repository: (it) => it.repository,
      Voiceprint: ({ repository, voiceprint: id }) => id && link(id, "voiceprint", { repository, id }),
      Outcome: outcome,
      Tag: (it) => it.detail.tag,
    },
    ifEmpty,
  );

/** @type {(filter: Record<string, string>) => Promise<HTMLElement>} */
export function trail(filter) {
  let isWhole = true;
  /** @type {(after?: string) => Promise<Page<Entry>>} */
  const load = async (after) => {
    /** @type {Page<Entry>} */
    const page = await get(["audit"], { ...filter, after, limit: 25 });
    isWhole = !page.next;
    return page;
  };
  // A search that runs out of time gives an empty page, which must not read as "none".
  const unfinished = "No recent entry matches. Show more to search older ones.";
  return paged(load, (items) => entries(items, isWhole ? "No entry matches." : unfinished));
}

/** @type {import("./api.js").View} */
export async function audit() {
  /** @type {string[]} */
  const kinds = await get(["audit", "kinds"]);
  const kind = choice([["", "Any"], ...kinds.map((name) => /** @type {[string, string]} */ ([name, name]))]);
  const [repository, voiceprint, search, since] = [
    h("input", { size: 12 }),
    h("input", { size: 16 }),
    h("input", { size: 16 }),
    h("input", { type: "date" }),
  ];
  const filter = () => ({
    kind: kind.value,
    repository: repository.value,
    voiceprint: voiceprint.value,
    search: search.value,
    since: since.value,
  });
  const [results, chain] = [box("stack"), h("p", { role: "status" })];
  const find = async () => results.replaceChildren(await trail(filter()));
  /** @type {(format: string) => Promise<void>} */
  const save = async (format) => {
    const href = URL.createObjectURL(
      await (await send("GET", ["audit", "export", format], { query: filter() })).blob(),
    );
    h("a", { href, download: `audit.${format}` }).click();
    URL.revokeObjectURL(href);
  };
  const check = async () => {
    /** @type {{intact: boolean, entries: number, head: string, broken_at: number | null, archived: number}} */
    const it = await get(["audit", "check"]);
    if (it.intact)
      chain.replaceChildren(
        badge("intact", "good"),
        ` ${it.entries} entries; the last has the hash ${it.head}`,
        it.archived > 0 ? `. The first ${it.archived} are in archives, which only the command line checks.` : "",
      );
    else chain.replaceChildren(badge("broken", "bad"), ` Entry ${it.broken_at} was altered or is missing.`);
  };
  await find();
  const fields = [
    field("Event", kind),
    field("Repository", repository),
    field("Voiceprint", voiceprint),
    field("Tag or other text", search),
    field("Since (UTC)", since),
  ];
  const tools = box(
    "row",
    button("Check the hash chain", check),
    button("Export CSV", () => save("csv")),
    button("Export JSON Lines", () => save("jsonl")),
  );
  return [
    h("h1", {}, "Audit trail"),
    card("Search", form("row", "Search", find, ...fields), tools, chain),
    h("section", {}, results),
  ];
}
