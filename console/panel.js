// The agent's panel. Its token is in the fragment, which no server or log ever sees.

import { failure, h } from "./dom.js";
import { liveCall } from "./live.js";

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
let current = new AbortController();

/** @type {() => Promise<void>} */
async function show() {
  current.abort();
  const left = (current = new AbortController()).signal;
  // The last call's verdict must not stand for a moment over the next.
  main.replaceChildren();
  const given = new URLSearchParams(location.hash.slice(1));
  const [id, token] = [given.get("stream"), given.get("token")];
  const content =
    id && token
      ? await liveCall({ id, token, mayClaim: true, mayRecordConsent: given.has("consent"), left })
      : failure("This address names no call. A desktop gets one from POST /v1/streams/{id}/panel.");
  if (!left.aborted) main.replaceChildren(h("h1", { class: "unseen" }, document.title), content);
}

addEventListener("hashchange", show);
await show();
