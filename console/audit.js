// The audit trail.

import { get, send } from "./api.js";
import { button, filters, paged, redraw, remember } from "./controls.js";
import {
  badge,
  box,
  callerLink,
  choice,
  download,
  facts,
  field,
  folded,
  h,
  prose,
  table,
  verdict,
  when,
} from "./dom.js";

/** @import { Entry, Page } from "./api.js" */

/** The sentence opens to show the entry as it is stored. @type {(entry: Entry) => HTMLElement} */
function told({ sequence, kind, sentence, detail }) {
  const stored = Object.entries(detail).map(([name, value]) => [
    name,
    typeof value === "string" ? value : JSON.stringify(value),
  ]);
  const decision = kind === "decision" && detail.decision;
  const summary = h("summary", {}, decision && verdict(decision), decision && " ", sentence);
  return prose(
    h("details", { class: "entry" }, summary, facts({ entry: sequence, kind, ...Object.fromEntries(stored) })),
  );
}

/** It leaves out the columns that the filter makes alike. @type {(filter: Record<string, string>) => Promise<HTMLElement>} */
export function trail(filter) {
  let isWhole = true;
  /** @type {(after?: string) => Promise<Page<Entry>>} */
  const load = async (after) => {
    /** @type {Page<Entry>} */
    const page = await get(["audit"], { ...filter, after, limit: 25 });
    isWhole = !page.next;
    return page;
  };
  /** @type {(entry: Entry) => HTMLElement} */
  const about = ({ repository, voiceprint: id }) =>
    box("by", id && callerLink(repository, id), !filter.repository && h("p", { class: "quiet" }, repository));
  /** @type {Record<string, (entry: Entry) => import("./dom.js").Child>} */
  const columns = {
    "What happened": told,
    Time: (it) => when(it.at),
    By: ({ actor, detail }) => box("by", actor, detail.tag && h("p", { class: "quiet" }, detail.tag)),
    ...(!(filter.repository && filter.voiceprint) && { About: (it) => it.repository && about(it) }),
  };
  // A search that runs out of time gives an empty page, which must not read as "none".
  const unfinished = "No recent entry matches. Show more to search older ones.";
  return paged(load, (items) => table(items, columns, isWhole ? "No entry matches." : unfinished));
}

/** @type {() => Promise<import("./dom.js").Child[]>} */
async function checkChain() {
  /** @type {{intact: boolean, entries: number, head: string, broken_at: number | null, archived: number}} */
  const it = await get(["audit", "check"]);
  if (!it.intact) return [badge("broken", "bad"), ` Entry ${it.broken_at} was altered or is missing.`];
  const archived = it.archived > 0 && `. The first ${it.archived} are in archives, which only the command line checks.`;
  return [badge("intact", "good"), ` ${it.entries} entries; the last has the hash ${it.head}`, archived];
}

/** @type {import("./api.js").View} */
export async function audit({ parameters }) {
  /** @type {string[]} */
  const kinds = await get(["audit", "kinds"]);
  /** @type {(name: string, type?: string) => HTMLInputElement} */
  const input = (name, type = "text") => h("input", { type, size: 14, value: parameters.get(name) ?? "" });
  const named = kinds.toSorted().map((name) => /** @type {[string, string]} */ ([name, name]));
  const controls = {
    kind: choice([["", "Any"], ...named], parameters.get("kind")),
    voiceprint: input("voiceprint"),
    search: input("search"),
    repository: input("repository"),
    actor: input("actor"),
    since: input("since", "date"),
    until: input("until", "date"),
  };
  const filter = () => Object.fromEntries(Object.entries(controls).map(([name, it]) => [name, it.value.trim()]));
  const results = box("stack", await trail(filter()));
  const find = async () => (remember(filter()), redraw(results, await trail(filter())));
  const more = folded(
    "More filters",
    box(
      "row",
      field("Repository", controls.repository),
      field("By", controls.actor),
      field("Since (UTC)", controls.since),
      field("Before (UTC)", controls.until),
    ),
  );
  more.toggleAttribute(
    "open",
    ["repository", "actor", "since", "until"].some((name) => parameters.has(name)),
  );
  const search = filters(
    find,
    field("Event", controls.kind),
    field("Voiceprint", controls.voiceprint),
    field("Call, tag or other text", controls.search),
  );
  search.append(more);

  const chain = h("p", { role: "status", class: "prose" });
  /** @type {(format: string) => Promise<void>} */
  const save = async (format) =>
    download(await (await send("GET", ["audit", "export", format], { query: filter() })).blob(), `audit.${format}`);
  const tools = box(
    "row",
    button("Check the hash chain", async () => redraw(chain, ...(await checkChain()))),
    button("Export CSV", () => save("csv")),
    button("Export JSON Lines", () => save("jsonl")),
  );
  return [
    h("h1", {}, "Audit trail"),
    h("section", { "aria-label": "Search" }, search, tools, chain),
    h("section", { "aria-label": "Entries" }, results),
  ];
}
