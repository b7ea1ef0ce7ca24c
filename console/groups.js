// A repository's groups and watchlists.

import { get, may, send } from "./api.js";
import { announce, button, confirmed, form } from "./controls.js";
import { badge, box, card, counted, field, h, table, tick } from "./dom.js";

/** @import { Group, Visit } from "./api.js" */

/** @type {(path: string[], all: Group[], visit: Visit) => HTMLElement} */
export function groups(path, all, { status, reload }) {
  const name = h("input", { required: true });
  const isWatchlist = h("input", { type: "checkbox" });
  /** @type {(method: string, group: string, json: object | undefined, done: string) => Promise<void>} */
  const change = async (method, group, json, done) => {
    await send(method, [...path, group], { json });
    announce(done);
    await reload();
  };
  const create = async () => {
    const group = name.value.trim();
    /** @type {Group[]} */
    const existing = await get(path);
    if (existing.some((it) => it.name === group)) throw new Error(`There is already a group named ${group}.`);
    await change("PUT", group, isWatchlist.checked ? { watchlist: true } : {}, `${group} is made.`);
  };
  /** @type {(group: Group) => Promise<void>} */
  const changeKind = async ({ name, watchlist, members }) => {
    const kind = watchlist ? "an ordinary group" : "a watchlist";
    const consequence = `Its ${counted(members, "voice")} will ${watchlist ? "no longer be watched for" : "be refused in every call"}.`;
    if (await confirmed(`Make ${name} ${kind}?`, consequence, watchlist ? "Make ordinary" : "Make watchlist"))
      await change("PUT", name, { watchlist: !watchlist }, `${name} is ${kind}.`);
  };
  /** @type {(group: Group) => Promise<void>} */
  const remove = async ({ name, watchlist }) => {
    const consequence = watchlist ? "Its voices will no longer be watched for." : "Its voiceprints stay.";
    if (await confirmed(`Delete the ${watchlist ? "watchlist" : "group"} ${name}?`, consequence, "Delete"))
      await change("DELETE", name, undefined, `${name} is deleted.`);
  };
  const mayEdit = may(status, "operator");
  /** @type {(group: Group) => HTMLElement} */
  const actions = (it) =>
    box(
      "row",
      button(it.watchlist ? "Make ordinary" : "Make watchlist", () => changeKind(it)),
      button("Delete", () => remove(it), "bad"),
    );
  const list = table(
    all,
    {
      Name: (it) => box("badges", it.name, it.watchlist && badge("watchlist", "warn")),
      Members: (it) => it.members,
      ...(mayEdit && { Actions: actions }),
    },
    "No groups yet. A group narrows an identification; a watchlist blocks the voices in it.",
  );
  const adding = form(
    "stack",
    "Add group",
    create,
    box("row", field("Group name", name)),
    tick("It is a watchlist", isWatchlist),
  );
  return box("stack", card("Groups and watchlists", list), mayEdit && card("New group", adding));
}
