// Webhooks: where events are posted, and whether they arrive.

import { get, send } from "./api.js";
import { badge, box, button, card, field, form, h, note, table, tick } from "./dom.js";

/**
 * @typedef {{name: string, url: string, events: string[], repositories: string[] | null, failures: number,
 *   last_error: string | null}} Webhook
 */

const EVENTS = ["verdict", "watchlist-hit", "lock-out", "duplicate-voice"];

/** @type {import("./api.js").View} */
export async function webhooks({ status }) {
  const title = h("h1", {}, "Webhooks");
  if (status.role !== "admin") return [title, note("Only an admin's token can see or change webhooks.")];
  const [list, tested, secret] = [box("stack"), h("p", { role: "status" }), h("p", { role: "status" })];
  /** @type {(webhook: Webhook) => HTMLElement} */
  const actions = ({ name }) =>
    box(
      "row",
      button("Test", async () => {
        tested.textContent = "";
        await send("POST", ["webhooks", name, "tests"]);
        tested.textContent = `${name} took the test event.`;
      }),
      button(
        "Delete",
        async () =>
          confirm(`Delete ${name}, with the events that it has yet to get?`) &&
          send("DELETE", ["webhooks", name]).then(refresh),
        "bad",
      ),
    );
  const refresh = async () => {
    /** @type {Webhook[]} */
    const all = await get(["webhooks"]);
    /** @type {Record<string, (webhook: Webhook) => import("./dom.js").Child>} */
    const columns = {
      Name: (it) => it.name,
      URL: (it) => it.url,
      Events: (it) => (it.events.length === EVENTS.length ? "all" : it.events.join(", ")),
      Repositories: (it) => it.repositories?.join(", ") ?? "all",
      Delivery: (it) => (it.last_error ? box("", badge("failing", "bad"), ` ${it.last_error}`) : "no failure"),
      Actions: actions,
    };
    list.replaceChildren(table(all, columns, "No webhook yet."));
  };
  const [name, url] = [h("input", { required: true }), h("input", { type: "url", required: true, size: 40 })];
  const repositories = h("input", { placeholder: "all" });
  const wanted = EVENTS.map((value) => h("input", { type: "checkbox", checked: true, value }));
  const create = async () => {
    const events = wanted.filter((it) => it.checked).map((it) => it.value);
    if (events.length === 0) throw new Error("Choose at least one type of event.");
    const json = { name: name.value, url: url.value, events, repositories: repositories.value.match(/[^\s,]+/g) ?? [] };
    const issued = await (await send("POST", ["webhooks"], { json })).json();
    secret.replaceChildren("Copy its secret now, since it is shown only once: ", h("code", {}, issued.secret));
    name.value = url.value = "";
    await refresh();
  };
  await refresh();
  const fields = box("row", field("Name", name), field("URL", url), field("Repositories", repositories));
  const types = box("row", ...wanted.map((it) => tick(it.value, it)));
  return [
    title,
    h("section", { "aria-label": "Webhooks" }, list, tested),
    card("New webhook", form("stack", "Create", create, fields, types), secret),
  ];
}
