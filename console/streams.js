// The live calls, and one of them.

import { get, send } from "./api.js";
import { trail } from "./audit.js";
import { badge, box, button, card, facts, failure, field, form, h, link, note, table, tick, when } from "./dom.js";
import { gist, keepLooking, liveCall } from "./live.js";

/** @import { Page, View } from "./api.js" */
/** @import { Stream } from "./live.js" */

const REFRESH_MS = 1000;
const MOST_SHOWN = 200;
/** @type {Record<string, string>} */
const WAYS_IN = { siprec: "SIPREC", audiohook: "AudioHook", twilio: "Twilio", pcm: "PCM" };

/** @type {(stream: Stream) => import("./dom.js").Child} */
const claimOf = ({ repository, voiceprint: id }) => id && link(id, "voiceprint", { repository: repository ?? "", id });

/** @type {(streams: Stream[]) => HTMLElement} */
const listOf = (items) =>
  table(
    items,
    {
      Call: (it) => link(it.caller ?? it.call_id, "stream", { id: it.id }),
      Verdict: (it) => badge(gist(it).words, gist(it).tone),
      Claim: claimOf,
      Score: (it) => it.score?.toFixed(2),
      Speech: (it) => h("span", { class: "whole" }, `${it.speech_seconds.toFixed(0)} s`),
      State: (it) => it.state,
      "Way in": (it) => WAYS_IN[it.source],
      Client: (it) => it.client,
      Began: (it) => when(it.started_at),
    },
    "No live call. The command “voxverify stream FILE” plays a recording as one.",
  );

/** @type {View} */
export async function streams({ left }) {
  const [caller, callId, ended] = [
    h("input", { size: 16 }),
    h("input", { size: 24 }),
    h("input", { type: "checkbox" }),
  ];
  const results = h("section", { "aria-label": "Live calls" });
  let [filter, shown] = [{}, ""];
  const refresh = async () => {
    try {
      /** @type {Page<Stream>} */
      const page = await get(["streams"], { ...filter, limit: MOST_SHOWN });
      if (shown === (shown = JSON.stringify(page))) return;
      const focused = results.querySelector("a:focus")?.getAttribute("href");
      const more = page.next ? [note(`These are the newest ${MOST_SHOWN}. Search for any other.`)] : [];
      results.replaceChildren(listOf(page.items), ...more);
      [...results.querySelectorAll("a")].find((it) => it.getAttribute("href") === focused)?.focus();
    } catch (error) {
      shown = "";
      results.replaceChildren(failure(error));
    }
  };
  const search = () => {
    filter = { caller: caller.value.trim(), call_id: callId.value.trim(), ended: String(ended.checked) };
    return refresh();
  };
  ended.addEventListener("change", search);
  await keepLooking(left, REFRESH_MS, refresh);
  const fields = [field("Caller's number", caller), field("Call ID", callId)];
  return [
    h("h1", {}, "Live calls"),
    card("Search", form("row", "Search", search, ...fields), tick("Also those that have lately ended", ended)),
    results,
  ];
}

/** @type {View} */
export async function stream({ parameters, status, left }) {
  const id = parameters.get("id") ?? "";
  const mayChange = status.role !== "viewer";
  const [name, details, history] = [h("span"), box("stack"), box("stack")];
  const stop = button("Stop listening", async () => {
    if (confirm("Stop listening to this call? It can get no further verdict.")) await send("DELETE", ["streams", id]);
  });
  let [shown, verdict] = ["", ""];
  /** @type {(stream: Stream) => void} */
  const seen = (it) => {
    if (shown === (shown = JSON.stringify({ ...it, speech_seconds: 0, progress: 0 }))) return;
    name.textContent = ` / ${it.caller ?? it.call_id}`;
    stop.hidden = !mayChange || it.state === "ended";
    const against = it.threshold === null ? "" : `, against ${it.threshold.toFixed(2)}`;
    details.replaceChildren(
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
        .then((entries) => history.replaceChildren(entries));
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
    box("columns", call, shown && card("Call", details, box("row", stop))),
    shown && card("History", history),
  ];
}
