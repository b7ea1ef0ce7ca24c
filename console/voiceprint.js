// One caller: their standing, consent, groups and history. A caller with no voiceprint has this page too.

import { Refused, get, may, nullOn, send } from "./api.js";
import { trail } from "./audit.js";
import { consentForm } from "./consents.js";
import { announce, button, confirmed, form } from "./controls.js";
import { badge, box, card, counted, facts, field, folded, h, link, note, table, when } from "./dom.js";
import { reviewTable } from "./reviews.js";
import { CONSENTS, banner, consentBadge, marks } from "./standing.js";

/** @import { Consent, Group, Page, Repository, View, Voiceprint } from "./api.js" */
/** @import { Mark } from "./standing.js" */
/**
 * @typedef {Voiceprint & {groups: string[]}} Detail
 * @typedef {{text: string, method: string, path: string[], done: string, warning?: [question: string, consequence: string],
 *   className?: string}} Action
 * @typedef {(action: Action) => HTMLElement} Actor It makes an action's button. A path is within the repository.
 */

const REVIEWS_SHOWN = 10;

/** @type {(id: string) => Action} */
const resuming = (id) => ({
  text: "Resume",
  method: "DELETE",
  path: ["voiceprints", id, "suspension"],
  done: `${id} is resumed.`,
  warning: [`Resume ${id}?`, "Callers can then be accepted or enrolled under this identifier again."],
});

/** @type {(voiceprint: Detail) => Action[]} */
function actionsOn({ id, suspended, locked_until, watchlist }) {
  /** @type {Action} */
  const suspend = {
    ...resuming(id),
    text: "Suspend",
    method: "PUT",
    done: `${id} is suspended.`,
    warning: [`Suspend ${id}?`, "Nobody is accepted under this identifier until it is resumed."],
  };
  /** @type {Action} */
  const unlock = {
    text: "Unlock",
    method: "DELETE",
    path: ["voiceprints", id, "lock"],
    done: `${id} is unlocked.`,
    warning: [`Unlock ${id}?`, "Whoever was guessing gets new tries too."],
  };
  const unwatched = watchlist ? ` The voice will no longer be watched for on ${watchlist}.` : "";
  /** @type {Action} */
  const erase = {
    text: "Erase",
    method: "DELETE",
    path: ["voiceprints", id],
    done: `${id} is erased.`,
    warning: [`Erase ${id}?`, `Its audio goes with it. This cannot be undone.${unwatched}`],
    className: "bad",
  };
  // Unlock is first, so that when it goes the focus does not come to Erase.
  return [...(locked_until ? [unlock] : []), suspended ? resuming(id) : suspend, erase];
}

/** @type {(voiceprint: Detail, group: Group) => Action} */
function membership({ id, groups, consent }, { name, watchlist }) {
  const path = ["groups", name, "members", id];
  if (!groups.includes(name)) {
    const consequence = "This voice is then refused in every call to the repository, whoever it claims to be.";
    const joining = { text: `Add to ${name}`, method: "PUT", path, done: `${id} was added to ${name}.` };
    return watchlist ? { ...joining, warning: [`Put ${id} on the watchlist ${name}?`, consequence] } : joining;
  }
  const erased =
    consent === "opted-out"
      ? " The caller has opted out, so the voiceprint is erased unless another watchlist keeps it."
      : "";
  const leaving = { text: `Remove from ${name}`, method: "DELETE", path, done: `${id} was taken out of ${name}.` };
  return watchlist
    ? {
        ...leaving,
        warning: [`Take ${id} off the watchlist ${name}?`, `It will no longer be watched for there.${erased}`],
      }
    : leaving;
}

/** @type {(voiceprint: Detail, repository: string, act: Actor | false) => HTMLElement} */
const details = (it, repository, act) =>
  card(
    "Voiceprint",
    facts({
      Speech: `${it.speech_seconds.toFixed(1)} s in ${counted(it.utterances, "utterance")}`,
      Adaptations: it.adaptations,
      Enrolled: when(it.created_at),
      "Last used": when(it.used_at),
      ...(it.locked_until ? { "Locked until": when(it.locked_until) } : { "Recent misses": it.misses }),
      Model: it.model,
    }),
    act && h("p", {}, link("Test a recording against it", "trial", { repository, id: it.id })),
    act && box("row", ...actionsOn(it).map(act)),
  );

/** @type {(voiceprint: Detail, groups: Group[], act: Actor | false) => HTMLElement} */
const memberships = (it, groups, act) =>
  card(
    "Groups and watchlists",
    table(
      groups,
      {
        Name: ({ name, watchlist }) => box("badges", name, watchlist && badge("watchlist", "warn")),
        Member: ({ name }) => (it.groups.includes(name) ? "yes" : "no"),
        ...(act && { Actions: (/** @type {Group} */ group) => act(membership(it, group)) }),
      },
      "This repository has no groups.",
    ),
  );

/** @type {(path: string[]) => HTMLElement} */
function resourceIds(path) {
  const client = h("input", { required: true });
  const issued = h("code", { role: "status" });
  const issue = async () =>
    (issued.textContent = (await (await send("PUT", [...path, client.value.trim()])).json()).resource_id);
  const revoke = button("Revoke", async () => {
    const name = client.value.trim();
    if (!client.reportValidity()) return;
    if (!(await confirmed(`Revoke the ResourceID of ${name}?`, "Its subscriptions to this record end.", "Revoke")))
      return;
    await send("DELETE", [...path, name]);
    issued.textContent = "";
    announce(`${name} has lost its ResourceID.`);
  });
  const fields = form("row", "Issue or show", issue, field("Client of the data service", client));
  fields.lastElementChild?.append(revoke);
  return h("section", { "aria-label": "Data service" }, folded("ResourceID for the data service", fields, issued));
}

/** @type {(absence: Refused, consent: Consent | null) => Mark[]} */
function marksOfAbsence({ message }, consent) {
  const absent = /** @type {Mark} */ ({
    words: "not enrolled",
    tone: "plain",
    meaning: "This identifier has no voiceprint in this repository.",
  });
  const suspended = /** @type {Mark} */ ({
    words: "suspended",
    tone: "bad",
    meaning: "It cannot be enrolled until it is resumed.",
  });
  const refusal = consent && consent.state !== "given" ? [CONSENTS[consent.state]] : [];
  return [...(message.includes("erased while suspended") ? [suspended] : []), ...refusal, absent];
}

/** @type {View} */
export async function voiceprint({ parameters, status, reload }) {
  const repository = parameters.get("repository") ?? "default";
  const id = parameters.get("id") ?? "";
  const within = (/** @type {string[]} */ ...rest) => ["repositories", repository, ...rest];
  /** @type {(error: unknown) => Refused} */
  const absence = (error) => (nullOn(404)(error), /** @type {Refused} */ (error));
  /** @type {[Repository, Detail | Refused, Consent | null, Group[], Page<import("./reviews.js").Review>, HTMLElement]} */
  const [policy, it, consent, groups, reviews, history] = await Promise.all([
    get(within()),
    get(within("voiceprints", id)).catch(absence),
    get(within("consents", id)).catch(nullOn(404)),
    get(within("groups")),
    get(["reviews"], { repository, voiceprint: id, limit: REVIEWS_SHOWN }),
    trail({ repository, voiceprint: id }),
  ]);
  /** @type {Actor} */
  const actor = ({ text, method, path, done, warning, className }) => {
    const work = async () => {
      if (warning && !(await confirmed(...warning, text))) return;
      await send(method, within(...path));
      announce(done);
      await reload();
    };
    return button(text, work, className);
  };
  const act = may(status, "operator") && actor;
  const standing = it instanceof Refused ? marksOfAbsence(it, consent) : marks(it, policy);
  const absent = () =>
    card(
      "Voiceprint",
      note("There is none."),
      act && h("p", {}, link("Enrol one from a recording", "trial", { repository, id, task: "enrol" })),
      act && standing[0].words === "suspended" && box("row", act(resuming(id))),
    );
  const wish = card(
    "Consent",
    consent
      ? facts({
          State: consentBadge(consent.state),
          Recorded: when(consent.at),
          Expires: consent.expires_at && when(consent.expires_at),
          Note: consent.note,
        })
      : note(`None is on record${policy.require_consent ? ", and this repository requires it" : ""}.`),
    act && consentForm(() => [repository, id], reload),
  );
  const older =
    reviews.next && h("p", {}, link("All its items", "reviews", { repository, voiceprint: id, state: "any" }));
  return [
    h("h1", {}, link(repository, "repository", { name: repository }), ` / ${id}`),
    banner(standing),
    box("columns", it instanceof Refused ? absent() : details(it, repository, act), wish),
    !(it instanceof Refused) && memberships(it, groups, act),
    reviews.items.length > 0 && card("Review", reviewTable(reviews.items, ""), older),
    card("History", history),
    act && resourceIds(within("voiceprints", id, "resources")),
  ];
}
