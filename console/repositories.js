// The list of repositories, and one repository with its voiceprints.

import { get, may, runsTheServer, send } from "./api.js";
import { announce, button, confirmed, filters, form, paged, redraw } from "./controls.js";
import {
  address,
  badge,
  box,
  byName,
  callerLink,
  card,
  choice,
  field,
  h,
  link,
  note,
  percent,
  prose,
  table,
  when,
} from "./dom.js";
import { groups } from "./groups.js";
import { policy } from "./policy.js";
import { scaleBadge, scaleCard } from "./scale.js";
import { standing } from "./standing.js";

/** @import { Group, Page, Repository, View, Voiceprint } from "./api.js" */

/** @type {(repository: Repository) => HTMLElement} */
const threshold = ({ threshold, threshold_meaning: { false_accepts, reckless } }) =>
  box(
    "",
    box("badges", String(threshold), reckless && badge("reckless", "bad")),
    note(`${false_accepts < 1e-6 ? "under 0.0001%" : percent(false_accepts)} false accepts`),
  );

/** @type {View} */
export async function repositories({ status }) {
  /** @type {Repository[]} */
  const all = await get(["repositories"]);
  const list = table(
    all,
    {
      Name: ({ name, uris }) => prose(link(name, "repository", { name }), ...uris.map(note)),
      Voiceprints: (it) => it.voiceprints.toLocaleString(),
      Threshold: threshold,
      Scale: (it) => scaleBadge(it.scale),
      Retention: (it) => (it.retention_days ? `${it.retention_days} days` : "for ever"),
      Consent: (it) => (it.require_consent ? "required" : "optional"),
      Replays: (it) => (it.detect_replay ? "refused" : badge("not checked", "warn")),
    },
    "There are no repositories.",
  );
  const name = h("input", { required: true });
  const create = async () => {
    await send("POST", ["repositories"], { json: { name: name.value.trim() } });
    location.hash = address("repository", { name: name.value.trim() });
  };
  return [
    h("h1", {}, "Repositories"),
    h("section", { "aria-label": "Repositories" }, list),
    runsTheServer(status) && card("New repository", form("row", "Create", create, field("Name", name))),
  ];
}

/** @type {(settings: Repository, allGroups: Group[]) => Promise<HTMLElement>} */
async function voiceprints(settings, allGroups) {
  const { name } = settings;
  const search = h("input", { type: "search" });
  const group = choice([["", "Any"], ...byName(allGroups)]);
  const results = box("stack");
  const find = async () => {
    const query = { search: search.value.trim(), group: group.value, limit: 25 };
    /** @type {(after?: string) => Promise<Page<Voiceprint>>} */
    const load = (after) => get(["repositories", name, "voiceprints"], { ...query, after });
    /** @type {Record<string, (voiceprint: Voiceprint) => import("./dom.js").Child>} */
    const columns = {
      Identifier: ({ id }) => callerLink(name, id),
      Standing: (it) => standing(it, settings),
      Speech: (it) => h("span", { class: "whole" }, `${it.speech_seconds.toFixed(1)} s`),
      Enrolled: (it) => when(it.created_at),
      "Last used": (it) => when(it.used_at),
    };
    const none =
      query.search || query.group
        ? "No voiceprint matches."
        : "No voiceprints yet. Enrol one in a call, or under Enrol and test.";
    redraw(results, await paged(load, (items) => table(items, columns, none)));
  };
  await find();
  return card("Voiceprints", filters(find, field("Identifier contains", search), field("Group", group)), results);
}

/** @type {(name: string) => Promise<void>} */
async function remove(name) {
  const consequence = "Its consents, groups and review items go with it, and calls to its URIs are refused.";
  if (!(await confirmed(`Delete the repository ${name}?`, consequence, "Delete"))) return;
  await send("DELETE", ["repositories", name]);
  addEventListener("hashchange", () => announce(`${name} is deleted.`), { once: true });
  location.hash = address("repositories");
}

/** @type {View} */
export async function repository(visit) {
  const name = visit.parameters.get("name") ?? "default";
  const path = ["repositories", name];
  /** @type {[Repository, Group[], import("./scale.js").FalseAccepts]} */
  const [settings, allGroups, found] = await Promise.all([
    get(path),
    get([...path, "groups"]),
    get([...path, "false-accepts"]),
  ]);
  const { reckless, meaning } = settings.threshold_meaning;
  const mayDelete = may(visit.status, "admin") && name !== "default" && settings.voiceprints === 0;
  const related = box(
    "row spaced",
    link("Consents", "consents", { repository: name }),
    link("Review items", "reviews", { repository: name }),
  );
  return [
    box("heading", h("h1", {}, link("Repositories", "repositories"), ` / ${name}`), related),
    reckless && box("verdict bad", h("strong", {}, "Reckless threshold"), h("p", {}, meaning)),
    await voiceprints(settings, allGroups),
    box("columns", policy(settings, visit), groups([...path, "groups"], allGroups, visit)),
    scaleCard(settings, found, visit),
    mayDelete &&
      h(
        "section",
        { "aria-label": "Deletion" },
        box(
          "row",
          button("Delete this repository", () => remove(name), "bad"),
        ),
      ),
  ];
}
