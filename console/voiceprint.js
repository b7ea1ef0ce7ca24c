// One voiceprint: its standing, consent, groups and history.

import { get, send } from "./api.js";
import { trail } from "./audit.js";
import { badge, box, button, card, choice, facts, field, form, h, link, note, when } from "./dom.js";

/** @import { Group, View, Voiceprint } from "./api.js" */

/** @type {(voiceprint: Voiceprint) => HTMLElement} */
export function standing({ suspended, locked_until, consent }) {
  const obstacle = suspended
    ? "suspended"
    : locked_until
      ? "locked"
      : { withdrawn: "consent withdrawn", "opted-out": "opted out" }[consent ?? ""];
  return obstacle ? badge(obstacle, "warn") : badge("active", "good");
}

/** @type {View} */
export async function voiceprint({ parameters, status, reload }) {
  const [repository, id] = [parameters.get("repository") ?? "default", parameters.get("id") ?? ""];
  const within = (/** @type {string[]} */ ...rest) => ["repositories", repository, ...rest];
  /** @type {[Voiceprint & {groups: string[]}, Group[]]} */
  const [it, groups] = await Promise.all([get(within("voiceprints", id)), get(within("groups"))]);
  const leave = () => (location.hash = `repository?name=${repository}`);
  /** @type {(text: string, method: string, ...path: string[]) => HTMLElement} */
  const action = (text, method, ...path) => button(text, () => send(method, within(...path)).then(reload));
  const watchlists = groups
    .filter(({ name, watchlist }) => watchlist && it.groups.includes(name))
    .map(({ name }) => name);
  const sure = (warning = "") => confirm(`Erase ${id}, with its audio? This cannot be undone.${warning}`);
  const erase = async () =>
    sure(watchlists.length ? ` It will no longer be watched for on ${watchlists.join(" and ")}.` : "") &&
    send("DELETE", within("voiceprints", id)).then(leave);

  const details = facts({
    Standing: standing(it),
    Speech: `${it.speech_seconds.toFixed(1)} s in ${it.utterances} utterances`,
    Adaptations: it.adaptations,
    Enrolled: when(it.created_at),
    "Last used": when(it.used_at),
    ...(it.locked_until ? { "Locked until": when(it.locked_until) } : { "Recent misses": it.misses }),
    Consent: it.consent ?? "none on record",
    Groups: it.groups.join(", ") || "none",
    Model: it.model,
  });
  const state = choice(
    [
      ["given", "Given"],
      ["withdrawn", "Withdrawn"],
      ["opted-out", "Opted out, and erase"],
    ],
    it.consent,
  );
  const evidence = h("input", { maxlength: 1000 });
  const consent = async () => {
    const erases = state.value === "opted-out";
    if (erases && !sure()) return;
    const recorded = await send("PUT", within("consents", id), { json: { state: state.value, note: evidence.value } });
    const elsewhere = recorded.headers.get("Enrolled-Elsewhere");
    if (elsewhere && state.value !== "given")
      alert(`Recorded in ${repository}. ${id} is still enrolled in ${elsewhere}.`);
    await (erases ? leave() : reload());
  };
  const membership = groups.map(({ name }) => {
    const [text, method] = it.groups.includes(name) ? ["Remove from", "DELETE"] : ["Add to", "PUT"];
    return action(`${text} ${name}`, method, "groups", name, "members", id);
  });
  const actions = card(
    "Actions",
    box(
      "row",
      action(it.suspended ? "Resume" : "Suspend", it.suspended ? "DELETE" : "PUT", "voiceprints", id, "suspension"),
      it.locked_until && action("Unlock", "DELETE", "voiceprints", id, "lock"),
      button("Erase", erase, "bad"),
    ),
    form(
      "stack",
      "Record consent",
      consent,
      box("row", field("Consent", state), field("How it was obtained", evidence)),
    ),
    membership.length ? box("row", ...membership) : note("This repository has no groups."),
    h("p", {}, link("Test a recording against it", "trial", { repository, id })),
  );
  return [
    h("h1", {}, link(repository, "repository", { name: repository }), ` / ${id}`),
    box("columns", card("Voiceprint", details), status.role !== "viewer" && actions),
    card("History", await trail({ repository, voiceprint: id })),
  ];
}
