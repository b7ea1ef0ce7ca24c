// Signs the operator in, and shows the page that the address names.

import { accuracy } from "./accuracy.js";
import { Refused, get, hasToken, setToken } from "./api.js";
import { audit } from "./audit.js";
import { box, button, card, failure, field, filled, form, h, note } from "./dom.js";
import { overview } from "./overview.js";
import { repositories, repository } from "./repositories.js";
import { stream, streams } from "./streams.js";
import { trial } from "./trial.js";
import { voiceprint } from "./voiceprint.js";
import { webhooks } from "./webhooks.js";

const PAGES = new Map(
  Object.entries({ overview, streams, stream, repositories, repository, voiceprint, trial, audit, accuracy, webhooks }),
);
const [main, nav, signOut] = ["main", "nav", "#sign-out"].map(
  (name) => /** @type {HTMLElement} */ (document.querySelector(name)),
);
let current = new AbortController();

/** @type {() => HTMLElement} */
function signIn() {
  const token = h("input", { type: "password", required: true, autocomplete: "off" });
  const refused = hasToken() && failure("The server does not know that token.");
  const enter = () => (setToken(token.value.trim()), show());
  const advice = note("The first token is in the file admin-token in the server's data folder.");
  return box("narrow", card("Sign in", form("stack", "Sign in", enter, field("Token", token), advice), refused));
}

/** @type {() => Promise<void>} */
async function show() {
  current.abort();
  const left = (current = new AbortController()).signal;
  const [name, query] = (location.hash.slice(1) || "overview").split("?");
  let [signedIn, content] = [hasToken(), /** @type {import("./dom.js").Child[]} */ ([])];
  try {
    const view = PAGES.get(name) ?? (() => Promise.reject(new Error("There is no such page.")));
    if (signedIn)
      content = await view({
        parameters: new URLSearchParams(query),
        status: await get(["status"]),
        left,
        reload: show,
      });
  } catch (error) {
    signedIn = !(error instanceof Refused && error.status === 401);
    content = [h("h1", {}, "This page cannot be shown"), failure(error), box("row", button("Try again", show))];
  }
  if (left.aborted) return;
  filled(main, {}, signedIn ? content : [signIn()]);
  nav.hidden = !signedIn;
  const tab = { repository: "repositories", voiceprint: "repositories", stream: "streams" }[name] ?? name;
  nav.querySelectorAll("a").forEach((it) => (it.ariaCurrent = it.hash === `#${tab}` ? "page" : null));
  document.title = `${main.querySelector("h1, h2")?.textContent} · voxverify`;
  (signedIn ? main : main.querySelector("input"))?.focus({ preventScroll: true });
}

signOut.addEventListener("click", () => (setToken(null), show()));
addEventListener("hashchange", () => (scrollTo(0, 0), show()));
await show();
