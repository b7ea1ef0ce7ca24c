// The list of repositories, and one repository with its voiceprints, policy and groups.

import { get, send } from "./api.js";
import { badge, box, button, card, choice, field, form, h, link, paged, table, tick, when } from "./dom.js";
import { scaleBadge, scaleCard } from "./scale.js";
import { standing } from "./voiceprint.js";

/** @import { Group, Page, Repository, View, Visit, Voiceprint } from "./api.js" */

/** @type {View} */
export async function repositories({ status }) {
  /** @type {Repository[]} */
  const all = await get(["repositories"]);
  const list = table(
    all,
    {
      Name: ({ name }) => link(name, "repository", { name }),
      Voiceprints: (it) => it.voiceprints,
      Threshold: (it) => it.threshold,
      Scale: (it) => scaleBadge(it.scale),
      Retention: (it) => (it.retention_days ? `${it.retention_days} days` : "for ever"),
      Consent: (it) => (it.require_consent ? "required" : "optional"),
      "Replay detection": (it) => (it.detect_replay ? "on" : badge("off", "warn")),
      "Repository-URIs": (it) => it.uris.join(", "),
    },
    "There are no repositories.",
  );
  const name = h("input", { required: true });
  const create = async () => {
    await send("POST", ["repositories"], { json: { name: name.value } });
    location.hash = `repository?name=${name.value}`;
  };
  return [
    h("h1", {}, "Repositories"),
    h("section", {}, list),
    status.role === "admin" && card("New repository", form("row", "Create", create, field("Name", name))),
  ];
}

/** The policy's flags, as they are labelled. */
const SWITCHES = /** @type {const} */ ([
  ["require_consent", "Require consent"],
  ["keep_audio", "Keep enrolment audio, to rebuild for another model"],
  ["detect_replay", "Refuse replayed audio"],
  ["self_calibrate", "Learn the scale from this repository's enrolments"],
  ["detect_duplicates", "Flag a voice that enrols under a second identifier"],
  ["refuse_duplicates", "Refuse such an enrolment"],
]);

/** @type {(repository: Repository, visit: Visit, onSaved: () => Promise<void>) => HTMLElement} */
function policy(repository, { status }, onSaved) {
  const threshold = h("input", {
    type: "number",
    min: -1,
    max: 1,
    step: "any",
    required: true,
    value: repository.threshold,
  });
  const retention = h("input", {
    type: "number",
    min: 0,
    max: 36500,
    required: true,
    value: repository.retention_days,
  });
  const uris = h("textarea", { rows: 2 }, repository.uris.join("\n"));
  const boxes = SWITCHES.map(([key]) => h("input", { type: "checkbox", checked: repository[key] }));
  const saved = h("p", { role: "status", class: "good" });
  const save = async () => {
    saved.textContent = "";
    const days = retention.valueAsNumber;
    const flags = Object.fromEntries(SWITCHES.map(([key], place) => [key, boxes[place].checked]));
    if (repository.keep_audio && !flags.keep_audio && !confirm("Erase all enrolment audio in this repository?")) return;
    if (
      days &&
      days !== repository.retention_days &&
      !confirm(`Erase every voiceprint that goes unused for ${days} days?`)
    )
      return;
    const typed = uris.value.split(/\s+/).filter(Boolean);
    const json = {
      threshold: threshold.valueAsNumber,
      retention_days: days,
      // A token that is limited to repositories may change all but these.
      uris: typed.join() === repository.uris.join() ? undefined : typed,
      ...flags,
    };
    Object.assign(repository, await (await send("PATCH", ["repositories", repository.name], { json })).json());
    await onSaved();
    saved.textContent = "Saved.";
  };
  const editor = form(
    "stack",
    "Save",
    save,
    box("row", field("Threshold", threshold), field("Days kept unused (0 is for ever)", retention)),
    field("Repository-URIs, one on each line", uris),
    ...SWITCHES.map(([, label], place) => tick(label, boxes[place])),
  );
  if (status.role !== "admin")
    editor.querySelectorAll("input, textarea, button").forEach((it) => it.setAttribute("disabled", ""));
  return card("Policy", editor, saved);
}

/** @type {(path: string[], all: Group[], visit: Visit) => HTMLElement} */
function groups(path, all, { status, reload }) {
  const [name, watchlist, mayEdit] = [
    h("input", { required: true }),
    h("input", { type: "checkbox" }),
    status.role !== "viewer",
  ];
  const create = async () => {
    /** @type {Group[]} */
    const existing = await get(path);
    if (existing.some((it) => it.name === name.value)) throw new Error(`There is already a group named ${name.value}.`);
    await send("PUT", [...path, name.value], { json: watchlist.checked ? { watchlist: true } : {} });
    await reload();
  };
  /** @type {(group: Group) => Promise<unknown>} */
  const changeKind = async (group) =>
    confirm(
      group.watchlist
        ? `Make ${group.name} an ordinary group? Its ${group.members} voices will no longer be watched for.`
        : `Make ${group.name} a watchlist? Its ${group.members} voices will be refused in every call.`,
    ) && send("PUT", [...path, group.name], { json: { watchlist: !group.watchlist } }).then(reload);
  /** @type {(group: Group) => Promise<unknown>} */
  const remove = async (group) =>
    confirm(
      group.watchlist
        ? `Delete the watchlist ${group.name}? Its voices will no longer be watched for.`
        : `Delete the group ${group.name}? Its voiceprints stay.`,
    ) && send("DELETE", [...path, group.name]).then(reload);
  const list = table(
    all,
    {
      Name: (it) => it.name,
      Kind: (it) => (it.watchlist ? badge("watchlist", "warn") : "group"),
      Members: (it) => it.members,
      "": (it) =>
        mayEdit &&
        box(
          "row",
          button(it.watchlist ? "Make ordinary" : "Make watchlist", () => changeKind(it)),
          button("Delete", () => remove(it)),
        ),
    },
    "No groups yet. A group narrows an identification; a watchlist blocks the voices in it.",
  );
  return card(
    "Groups",
    list,
    mayEdit &&
      form("stack", "Add group", create, box("row", field("Group name", name)), tick("It is a watchlist", watchlist)),
  );
}

/** @type {View} */
export async function repository(visit) {
  const name = visit.parameters.get("name") ?? "default";
  const path = ["repositories", name];
  /** @type {[Repository, Group[]]} */
  const [settings, allGroups] = await Promise.all([get(path), get([...path, "groups"])]);
  const [search, results] = [h("input", { type: "search" }), box("stack")];
  const group = choice([["", "Any"], ...allGroups.map((it) => /** @type {[string, string]} */ ([it.name, it.name]))]);
  const find = async () => {
    const query = { search: search.value, group: group.value, limit: 25 };
    /** @type {(after?: string) => Promise<Page<Voiceprint>>} */
    const load = (after) => get([...path, "voiceprints"], { ...query, after });
    /** @type {Record<string, (voiceprint: Voiceprint) => import("./dom.js").Child>} */
    const columns = {
      Identifier: ({ id }) => link(id, "voiceprint", { repository: name, id }),
      Standing: standing,
      Speech: (it) => `${it.speech_seconds.toFixed(1)} s`,
      Enrolled: (it) => when(it.created_at),
      "Last used": (it) => when(it.used_at),
    };
    const none =
      query.search || query.group
        ? "No voiceprint matches."
        : "No voiceprints yet. Enrol one in a call, or under Enrol and test.";
    results.replaceChildren(await paged(load, (items) => table(items, columns, none)));
  };
  const scale = box("stack");
  const showScale = async () => scale.replaceChildren(scaleCard(settings, await get([...path, "false-accepts"])));
  await Promise.all([find(), showScale()]);
  return [
    h("h1", {}, link("Repositories", "repositories"), ` / ${name}`),
    card(
      "Voiceprints",
      form("row", "Search", find, field("Identifier contains", search), field("Group", group)),
      results,
    ),
    scale,
    box("columns", policy(settings, visit, showScale), groups([...path, "groups"], allGroups, visit)),
  ];
}
