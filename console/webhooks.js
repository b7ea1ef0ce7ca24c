// Events, and the webhooks that they are posted to.

import { get, runsTheServer, send } from "./api.js";
import { announce, button, confirmed, form, redraw, shownOnce } from "./controls.js";
import { badge, box, card, field, h, note, prose, table, tick } from "./dom.js";
import { eventFeed } from "./events.js";

/**
 * @typedef {{name: string, url: string, events: string[], repositories: string[] | null, failures: number,
 *   last_error: string | null}} Webhook
 */

const EVENTS = ["verdict", "watchlist-hit", "lock-out", "duplicate-voice"];

/** @type {import("./api.js").View} */
export async function webhooks({ status, left }) {
  const events = [h("h1", {}, "Events"), card("As they happen", await eventFeed(left))];
  if (!runsTheServer(status))
    return [...events, note("Only an admin's token for all repositories can see or change webhooks.")];
  const list = box("stack");
  const secret = h("div", { role: "status" });
  /** @type {(name: string) => Promise<void>} */
  const remove = async (name) => {
    if (
      !(await confirmed(`Delete the webhook ${name}?`, "The events that it has yet to get are never sent.", "Delete"))
    )
      return;
    await send("DELETE", ["webhooks", name]);
    announce(`${name} is deleted.`);
    await refresh();
  };
  /** @type {(webhook: Webhook) => HTMLElement} */
  const actions = ({ name }) =>
    box(
      "row",
      button("Test", () =>
        send("POST", ["webhooks", name, "tests"]).then(() => announce(`${name} took the test event.`)),
      ),
      button("Delete", () => remove(name), "bad"),
    );
  const refresh = async () => {
    /** @type {Webhook[]} */
    const all = await get(["webhooks"]);
    /** @type {Record<string, (webhook: Webhook) => import("./dom.js").Child>} */
    const columns = {
      Name: (it) => it.name,
      URL: (it) => prose(it.url),
      Events: (it) => (it.events.length === EVENTS.length ? "all" : it.events.join(", ")),
      Repositories: (it) => it.repositories?.join(", ") ?? "all",
      Delivery: (it) => (it.last_error ? box("", badge("failing", "bad"), ` ${it.last_error}`) : "no failure"),
      Actions: actions,
    };
    redraw(list, table(all, columns, "No webhook yet."));
  };
  const [name, url] = [h("input", { required: true }), h("input", { type: "url", required: true, size: 30 })];
  const repositories = h("input", { placeholder: "all" });
  const wanted = EVENTS.map((value) => h("input", { type: "checkbox", checked: true, value }));
  const create = async () => {
    const events = wanted.filter((it) => it.checked).map((it) => it.value);
    if (events.length === 0) throw new Error("Choose at least one type of event.");
    const json = { name: name.value, url: url.value, events, repositories: repositories.value.match(/[^\s,]+/g) ?? [] };
    const issued = await (await send("POST", ["webhooks"], { json })).json();
    secret.replaceChildren(shownOnce("its secret", issued.secret));
    name.value = url.value = "";
    await refresh();
  };
  await refresh();
  const fields = box("row", field("Name", name), field("URL", url), field("Repositories", repositories));
  const types = box("row", ...wanted.map((it) => tick(it.value, it)));
  return [
    ...events,
    card("Webhooks", list),
    card("New webhook", form("stack", "Create", create, fields, types), secret),
  ];
}
