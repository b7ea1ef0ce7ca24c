// The tokens that open the API and this console.

import { get, send } from "./api.js";
import { announce, button, confirmed, form, redraw, shownOnce } from "./controls.js";
import { box, card, choice, field, h, prose, table, when } from "./dom.js";

/** @typedef {{name: string, role: string, created_at: string, lockout: boolean | null, repositories: string[] | null}} Token */

/** @type {[string, string][]} */
const ROLES = [
  ["viewer", "Viewer: only reads"],
  ["operator", "Operator: also enrols and reviews"],
  ["admin", "Admin: may do everything"],
  ["streams", "Streams: only claims live calls"],
];
/** @type {[string, string][]} */
const LOCKOUTS = [
  ["null", "Unless from loopback"],
  ["true", "Always"],
  ["false", "Never"],
];

/** @type {import("./api.js").View} */
export async function tokens() {
  const list = box("stack");
  const secret = h("div", { role: "status" });
  /** @type {(token: Token) => Promise<void>} */
  const revoke = async ({ name }) => {
    const consequence = "Whoever uses it is shut out at once, and that may be you. This cannot be undone.";
    if (!(await confirmed(`Revoke the token ${name}?`, consequence, "Revoke"))) return;
    await send("DELETE", ["tokens", name]);
    announce(`${name} is revoked.`);
    await refresh();
  };
  async function refresh() {
    /** @type {Token[]} */
    const all = await get(["tokens"]);
    const rows = table(all, {
      Name: (it) => box("by", it.name),
      Role: (it) => it.role,
      Repositories: (it) => prose(it.repositories?.join(", ") ?? "all"),
      "Misses count": (it) => new Map(LOCKOUTS).get(String(it.lockout))?.toLowerCase(),
      Made: (it) => when(it.created_at),
      Actions: (it) => button("Revoke", () => revoke(it), "bad"),
    });
    redraw(list, rows);
  }
  const name = h("input", { required: true, size: 16 });
  const role = choice(ROLES);
  const repositories = h("input", { placeholder: "all", size: 16 });
  const lockout = choice(LOCKOUTS);
  const create = async () => {
    const json = {
      name: name.value.trim(),
      role: role.value,
      lockout: JSON.parse(lockout.value),
      repositories: repositories.value.match(/[^\s,]+/g),
    };
    const issued = await (await send("POST", ["tokens"], { json })).json();
    secret.replaceChildren(shownOnce(`the token of ${issued.name}`, issued.token));
    name.value = "";
    await refresh();
  };
  await refresh();
  const fields = box(
    "row",
    field("Name", name),
    field("Role", role),
    field("Only in the repositories", repositories),
    field("Misses count toward a lock-out", lockout),
  );
  return [
    h("h1", {}, "Tokens"),
    h("section", { "aria-label": "Tokens" }, list),
    card("New token", form("stack", "Create", create, fields), secret),
  ];
}
