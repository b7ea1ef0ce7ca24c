// The live calls, and one of them.

import { get, may, send } from "./api.js";
import { trail } from "./audit.js";
import { button, confirmed, following, form, keepLooking, redraw, shownOnce } from "./controls.js";
import {
  badge,
  box,
  callerLink,
  card,
  facts,
  failure,
  field,
  folded,
  h,
  link,
  note,
  table,
  tick,
  when,
} from "./dom.js";
import { gist, liveCall } from "./live.js";

/** @import { Page, View } from "./api.js" */
/** @import { Stream } from "./live.js" */

const REFRESH_MS = 1000;
const MOST_SHOWN = 200;
/** @type {Record<string, string>} */
const WAYS_IN = { siprec: "SIPREC", audiohook: "AudioHook", twilio: "Twilio", pcm: "PCM" };

/** @type {(stream: Stream) => import("./dom.js").Child} */
const claimOf = ({ repository, voiceprint: id }) => id && callerLink(repository ?? "", id);

/** @type {(streams: Stream[]) => HTMLElement} */
const listOf = (items) =>
  table(
    items,
    {
      Call: (it) => link(it.caller ?? it.call_id, "stream", { id: it.id }),
      Verdict: (it) => badge(gist(it).words, gist(it).tone),
      Claim: claimOf,
      Score: (it) => it.score !== null && h("span", { class: "whole" }, it.score.toFixed(2)),
      Speech: (it) => h("span", { class: "whole" }, `${it.speech_seconds.toFixed(0)} s`),
      State: (it) => it.state,
      "Way in": (it) => box("by", WAYS_IN[it.source], note(it.client)),
      Began: (it) => h("time", {}, new Date(it.started_at).toLocaleTimeString()),
    },
    "No live call. The command “voxverify stream FILE” plays a recording as one.",
  );

/** @type {() => HTMLElement} */
function streamTokens() {
  const seconds = h("input", { type: "number", min: 1, value: 300, required: true });
  const secret = h("div", { role: "status" });
  const make = async () => {
    const { token } = await (
      await send("POST", ["stream-tokens"], { json: { seconds: seconds.valueAsNumber } })
    ).json();
    secret.replaceChildren(shownOnce("the token", token));
  };
  const fields = form("row", "Make a token", make, field("Seconds that it may wait", seconds));
  return h("section", { "aria-label": "Token" }, folded("A token that opens one Twilio or PCM stream", fields, secret));
}

/** @type {View} */
export async function streams({ status, left }) {
  const [caller, callId, ended] = [
    h("input", { size: 16 }),
    h("input", { size: 24 }),
    h("input", { type: "checkbox" }),
  ];
  const results = following((/** @type {Page<Stream> | string} */ page) =>
    typeof page === "string"
      ? [failure(page)]
      : [listOf(page.items), page.next && note(`These are the newest ${MOST_SHOWN}. Search for any other.`)],
  );
  let filter = {};
  const refresh = async () =>
    results.show(await get(["streams"], { ...filter, limit: MOST_SHOWN }).catch((error) => error.message));
  const search = () => {
    filter = { caller: caller.value.trim(), call_id: callId.value.trim(), ended: String(ended.checked) };
    return refresh();
  };
  ended.addEventListener("change", search);
  await keepLooking(left, REFRESH_MS, refresh);
  const fields = [field("Caller's number", caller), field("Call ID", callId)];
  return [
    h("h1", {}, "Live calls"),
    h(
      "section",
      { "aria-label": "Live calls" },
      form("row filters", "Search", search, ...fields),
      tick("Also those that have lately ended", ended),
      results.place,
    ),
    may(status, "operator") && streamTokens(),
  ];
}

/** @type {View} */
export async function stream({ parameters, status, left }) {
  const id = parameters.get("id") ?? "";
  const mayChange = may(status, "operator");
  const [name, details, history] = [h("span"), h("div", { tabindex: -1 }), box("stack")];
  const stop = button(
    "Stop listening",
    async () => {
      if (
        await confirmed("Stop listening to this call?", "It goes on, but can get no further verdict.", "Stop listening")
      )
        await send("DELETE", ["streams", id]);
    },
    "bad",
  );
  const panelAddress = h("div", { role: "status" });
  const panel = button("Make an agent's panel", async () => {
    const { path } = await (await send("POST", ["streams", id, "panel"])).json();
    panelAddress.replaceChildren(shownOnce("the panel's address", location.origin + path));
  });
  const actions = box("row", panel, stop);
  let [shown, verdict] = ["", ""];
  /** @type {(stream: Stream) => void} */
  const seen = (it) => {
    if (shown === (shown = JSON.stringify({ ...it, speech_seconds: 0, progress: 0 }))) return;
    name.textContent = ` / ${it.caller ?? it.call_id}`;
    if (it.state === "ended" && actions.contains(document.activeElement)) details.focus();
    actions.hidden = !mayChange || it.state === "ended";
    const against = it.threshold === null ? "" : `, against ${it.threshold.toFixed(2)}`;
    redraw(
      details,
      facts({
        State: it.state,
        "Call ID": it.call_id,
        "Way in": `${WAYS_IN[it.source]}, from ${it.client}`,
        "Customer's side": it.customer_rule ? `chosen by ${it.customer_rule}` : "not known yet",
        Repository: it.repository ?? "none yet",
        Claim: claimOf(it) ?? "none yet",
        ...(it.claimed_by && { "Claimed by": it.claimed_by }),
        Score: it.score === null ? "none yet" : it.score.toFixed(2) + against,
        Began: when(it.started_at),
      }),
    );
    if (verdict !== (verdict = JSON.stringify([it.voiceprint, it.decision, it.reason, it.flags])))
      trail({ search: id, since: it.started_at })
        .catch(failure)
        .then((entries) => redraw(history, entries));
  };
  /** @type {{name: string}[]} */
  const all = await get(["repositories"]);
  const call = await liveCall({
    repositories: all.map((it) => it.name),
    id,
    mayClaim: mayChange,
    mayRecordConsent: mayChange,
    left,
    seen,
  });
  return [
    h("h1", {}, link("Live calls", "streams"), name),
    box("columns", call, shown && card("Call", details, actions, panelAddress)),
    shown && card("History", history),
  ];
}
