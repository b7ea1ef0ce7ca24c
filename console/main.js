// Signs the operator in, and shows the page that the address names.

import { accuracy } from "./accuracy.js";
import { Refused, get, hasToken, may, setToken } from "./api.js";
import { audit } from "./audit.js";
import { bulk } from "./bulk.js";
import { consents } from "./consents.js";
import { button, endAnnouncement, form, redraw } from "./controls.js";
import { box, empty, failure, field, filled, h, note } from "./dom.js";
import { overview } from "./overview.js";
import { repositories, repository } from "./repositories.js";
import { review } from "./review.js";
import { reviews, showWaiting } from "./reviews.js";
import { stream, streams } from "./streams.js";
import { tokens } from "./tokens.js";
import { transfer } from "./transfer.js";
import { trial } from "./trial.js";
import { voiceprint } from "./voiceprint.js";
import { webhooks } from "./webhooks.js";

/** @import { Role, Status, View, Visit } from "./api.js" */
/** @import { Child } from "./dom.js" */

/** @type {Record<string, View>} */
const PAGES = {
  overview,
  reviews,
  review,
  streams,
  stream,
  repositories,
  repository,
  voiceprint,
  consents,
  trial,
  bulk,
  audit,
  accuracy,
  webhooks,
  tokens,
  transfer,
};
/** The pages that have no link of their own. @type {Record<string, string>} */
const PARENTS = { repository: "repositories", voiceprint: "repositories", stream: "streams", review: "reviews" };

const [main, nav, menu, skip, signOut] = ["main", "nav", "#menu", "#skip", "#sign-out"].map(
  (name) => /** @type {HTMLElement} */ (document.querySelector(name)),
);
const links = [...nav.querySelectorAll("a")];
let current = new AbortController();

/** @type {(link: HTMLAnchorElement | undefined) => Role} */
const roleFor = (link) => /** @type {Role} */ (link?.dataset.role ?? "viewer");

/** @type {() => HTMLElement} */
function signIn() {
  const token = h("input", { type: "password", required: true, autocomplete: "off" });
  const refused = hasToken() && failure("The server does not know that token.");
  const enter = () => (setToken(token.value.trim()), show());
  const advice = note("The first token is in the file admin-token in the server's data folder.");
  const fields = form("stack", "Sign in", enter, field("Token", token), advice);
  return h("section", { class: "narrow" }, h("h1", {}, "Sign in"), fields, refused);
}

/** @type {(name: string, visit: Omit<Visit, "status">) => Promise<Child[]>} */
async function draw(name, visit) {
  /** @type {Status} */
  const status = await get(["status"]);
  links.forEach((link) => (link.hidden = !may(status, roleFor(link)) || (link.hash === "#tokens" && status.limited)));
  if (!Object.hasOwn(PAGES, name)) throw new Error("There is no such page.");
  const link = links.find((it) => it.hash === `#${name}`);
  if (link?.hidden) {
    const needed = may(status, roleFor(link)) ? "for all repositories" : `with the ${roleFor(link)} role`;
    return [h("h1", {}, link.text), h("section", {}, empty(`This needs a token ${needed}.`))];
  }
  showWaiting();
  return PAGES[name]({ ...visit, status });
}

/** @type {(isSamePage?: boolean) => Promise<void>} */
async function show(isSamePage = false) {
  current.abort();
  const left = (current = new AbortController()).signal;
  const [name, query] = (location.hash.slice(1) || "overview").split("?");
  let signedIn = hasToken();
  /** @type {Child[]} */
  let content = [];
  try {
    if (signedIn)
      content = await draw(name, { parameters: new URLSearchParams(query), left, reload: () => show(true) });
  } catch (error) {
    signedIn = !(error instanceof Refused && error.status === 401);
    const again = button("Try again", () => show(true));
    content = [h("h1", {}, "This page cannot be shown"), failure(error), box("row", again)];
  }
  if (left.aborted) return;
  nav.hidden = menu.hidden = skip.hidden = !signedIn;
  links.forEach((link) => (link.ariaCurrent = link.hash === `#${PARENTS[name] ?? name}` ? "page" : null));
  if (isSamePage && signedIn) return redraw(main, ...content);
  filled(main, {}, signedIn ? content : [signIn()]);
  menu.ariaExpanded = "false";
  document.title = `${main.querySelector("h1")?.textContent} · voxverify`;
  (signedIn ? main : main.querySelector("input"))?.focus({ preventScroll: true });
}

menu.addEventListener("click", () => (menu.ariaExpanded = String(menu.ariaExpanded !== "true")));
nav.addEventListener("keydown", ({ key }) => key === "Escape" && ((menu.ariaExpanded = "false"), menu.focus()));
// A link to the page that is shown changes no address.
links.forEach((link) => link.addEventListener("click", () => link.hash === location.hash && show()));
skip.addEventListener("click", () => main.focus());
// Loading anew forgets whatever a page has kept, such as the report of a bulk enrolment.
signOut.addEventListener("click", () => (setToken(null), location.reload()));
addEventListener("hashchange", () => (endAnnouncement(), scrollTo(0, 0), show()));
await show();
