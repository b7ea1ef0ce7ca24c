// Callers' consents, whether or not they have a voiceprint.

import { Refused, get, may, nullOn, send } from "./api.js";
import { announce, confirmed, filters, form, paged, redraw, remember } from "./controls.js";
import { box, byName, callerLink, card, choice, field, h, prose, table, when } from "./dom.js";
import { consentBadge } from "./standing.js";

/** @import { Consent, Page, Repository, View } from "./api.js" */

/** @type {[string, string][]} */
const STATES = [
  ["given", "Given"],
  ["withdrawn", "Withdrawn"],
  ["opted-out", "Opted out"],
];

/** Asks first, unless it only adds a consent. @type {(id: string, state: string, earlier: Consent | null) => Promise<boolean>} */
async function isMeant(id, state, earlier) {
  if (state === "opted-out")
    return confirmed(
      `Record that ${id} opts out?`,
      "Any voiceprint is erased, with its audio. This cannot be undone.",
      "Opt out and erase",
    );
  if (state === "withdrawn")
    return confirmed(`Withdraw the consent of ${id}?`, "The voiceprint is kept, but is no longer used.", "Withdraw");
  if (earlier === null || earlier.state === "given") return true;
  const wish = earlier.state === "withdrawn" ? "withdrew consent" : "opted out";
  return confirmed(
    `Has ${id} consented again?`,
    `This caller ${wish} on ${new Date(earlier.at).toLocaleDateString()}.`,
    "Record consent",
  );
}

/**
 * `whose` gives the repository and the identifier when the form is sent.
 * @type {(whose: () => [string, string], done: () => Promise<void>, ...first: HTMLElement[]) => HTMLElement}
 */
export function consentForm(whose, done, ...first) {
  const state = choice(STATES);
  const evidence = h("input", { maxlength: 1000, size: 24 });
  const record = async () => {
    const [repository, id] = whose();
    const path = ["repositories", repository, "consents", id];
    if (!(await isMeant(id, state.value, await get(path).catch(nullOn(404))))) return;
    const json = { state: state.value, note: evidence.value };
    const response = await send("PUT", path, { json }).catch((error) => {
      // A watchlist keeps the voiceprint, but the wish is recorded.
      if (error instanceof Refused && error.status === 409) return error;
      throw error;
    });
    evidence.value = "";
    state.value = "given";
    await done();
    if (response instanceof Refused) return announce(`${id}: ${response.message}.`, true);
    const elsewhere = json.state !== "given" && response.headers.get("Enrolled-Elsewhere");
    const erased = response.headers.get("Voiceprint-Erased") === "true" ? " The voiceprint was erased." : "";
    announce(
      `Recorded for ${id} in ${repository}.${erased}${elsewhere ? ` It is still enrolled in ${elsewhere}.` : ""}`,
      Boolean(elsewhere),
    );
  };
  return form(
    "stack",
    "Record",
    record,
    box("row", ...first, field("Consent", state), field("How it was obtained", evidence)),
  );
}

/** @type {View} */
export async function consents({ parameters, status }) {
  /** @type {Repository[]} */
  const all = await get(["repositories"]);
  const likeliest = all.find((it) => it.require_consent) ?? all.toSorted((a, b) => b.voiceprints - a.voiceprints)[0];
  const repository = choice(byName(all), parameters.get("repository") ?? likeliest?.name);
  const search = h("input", { type: "search", size: 16, value: parameters.get("search") ?? "" });
  const state = choice([["", "Any"], ...STATES], parameters.get("state"));
  const results = box("stack");
  const list = async () => {
    const name = repository.value;
    const query = { search: search.value.trim(), state: state.value };
    /** @type {(after?: string) => Promise<Page<Consent & {enrolled: boolean}>>} */
    const load = (after) => get(["repositories", name, "consents"], { ...query, after, limit: 25 });
    /** @type {Record<string, (consent: Consent & {enrolled: boolean}) => import("./dom.js").Child>} */
    const columns = {
      Identifier: ({ id }) => callerLink(name, id),
      Consent: (it) => consentBadge(it.state),
      Voiceprint: (it) => (it.enrolled ? "enrolled" : "none"),
      Recorded: (it) => when(it.at),
      "How it was obtained": (it) => it.note && prose(it.note),
    };
    const ifEmpty = query.search || query.state ? "No consent matches." : `No consent is on record in ${name}.`;
    redraw(results, await paged(load, (items) => table(items, columns, ifEmpty)));
  };
  await list();
  const find = () => (remember({ repository: repository.value, search: search.value, state: state.value }), list());
  const id = h("input", { required: true, size: 16 });
  const recorded = () => ((id.value = ""), list());
  const fields = filters(find, field("Identifier contains", search), field("State", state));
  repository.addEventListener("change", () => fields.requestSubmit());
  return [
    box("heading", h("h1", {}, "Consents"), field("Repository", repository)),
    may(status, "operator") &&
      card(
        "Record a caller's wish",
        consentForm(() => [repository.value, id.value.trim()], recorded, field("Identifier", id)),
      ),
    card("On record", fields, results),
  ];
}
