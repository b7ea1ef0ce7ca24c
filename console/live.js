// One live call as an agent sees it. The panel and the console both show this.

import { Refused, send } from "./api.js";
import { button, keepLooking } from "./controls.js";
import { box, choice, field, filled, h } from "./dom.js";

/**
 * @typedef {{id: string, source: string, client: string, state: "live" | "held" | "ended", call_id: string,
 *   caller: string | null, customer_rule: string | null, repository: string | null, voiceprint: string | null,
 *   mode: "verify" | "enrol" | null, claimed_by: string | null, decision: string, score: number | null,
 *   threshold: number | null, flags: string[], reason: string | null, explanation: string | null, progress: number,
 *   speech_seconds: number, started_at: string}} Stream
 * @typedef {{words: string, tone: "good" | "bad" | "warn" | "plain", detail: string}} Gist
 */

const LOOK_EVERY_MS = 500;
/** After so long without an answer, no verdict is shown: it may have been withdrawn. */
const PATIENCE_MS = 3000;

/** @type {Record<string, [words: string, tone: Gist["tone"]]>} */
const REASONS = {
  "no-claim": ["Who is calling?", "plain"],
  "not-enough-speech": ["Listening", "plain"],
  "claim-changed": ["Listening", "plain"],
  enrolling: ["Enrolling", "plain"],
  enrolled: ["Enrolled", "plain"],
  "not-enrolled": ["Not enrolled", "warn"],
  "no-consent": ["Consent needed", "warn"],
  "opted-out": ["Opted out", "warn"],
  "speaker-changed": ["Voice changed", "bad"],
};

/** @type {Record<string, string>} */
const FLAGS = {
  locked: "This voiceprint is locked after too many failed tries.",
  replay: "This sounds like a recording of an earlier call.",
  "speaker-changed": "Another person has taken over the call.",
};

/** Green means that the voice on the line now is the customer's, and nothing else. @type {(stream: Stream) => Gist} */
export function gist({ state, decision, flags, reason, explanation, voiceprint }) {
  const lists = flags.filter((it) => it.startsWith("watchlist:")).map((it) => it.slice("watchlist:".length));
  if (lists.length) return { words: "Fraud alert", tone: "bad", detail: `The voice is on the watchlist ${lists}.` };
  if (decision === "rejected") {
    const detail = flags.map((it) => FLAGS[it] ?? it).join(" ") || `The voice does not match ${voiceprint}.`;
    return { words: "Not verified", tone: "bad", detail };
  }
  if (decision === "accepted" && state === "ended")
    return { words: "No longer listening", tone: "plain", detail: `Until then, the voice matched ${voiceprint}.` };
  if (decision === "accepted") return { words: "Verified", tone: "good", detail: `The voice matches ${voiceprint}.` };
  const [words, tone] = REASONS[reason ?? ""] ?? ["No verdict", "warn"];
  const isOver = state === "ended" && tone === "plain" && reason !== "enrolled";
  return { words: isOver ? "Ended with no verdict" : words, tone, detail: explanation ?? "" };
}

/** @type {(error: unknown) => Gist} */
function gistOfFailure(error) {
  const status = error instanceof Refused ? error.status : 0;
  if (status === 404) return { words: "Call ended", tone: "plain", detail: "Nothing more is known of it." };
  const isRefused = status === 401 || status === 403;
  const detail = isRefused ? "The token is not good for this call." : "The server does not answer.";
  return { words: "No verdict", tone: "warn", detail };
}

/**
 * @param {{id: string, token?: string, mayClaim: boolean, mayRecordConsent: boolean, left: AbortSignal,
 *   repositories?: string[], seen?: (stream: Stream) => void}} call
 * @returns {Promise<HTMLElement>}
 */
export async function liveCall({ id, token, mayClaim, mayRecordConsent, left, repositories = [], seen }) {
  const [words, detail, speech] = [h("strong"), h("p"), h("span", { class: "quiet" })];
  const banner = h("div", { role: "status" }, words, detail);
  const progress = h("progress", { max: 1, "aria-label": "Progress toward enough speech" });
  const customer = h("input", { required: true, autocomplete: "off", spellcheck: "false" });
  const repository = choice(repositories.map((name) => [name, name]));
  const [whose, recorded] = [h("p", { class: "quiet" }), h("p", { role: "status", class: "quiet" })];
  let [claimed, latest] = [/** @type {string | null} */ (null), 0];
  let placed = claimed;

  /** @type {(gist: Gist) => void} */
  const announce = (it) => {
    banner.className = `verdict ${it.tone}`;
    // A screen reader says whatever is written here, even if it is the same.
    if (words.textContent !== it.words) words.textContent = it.words;
    if (detail.textContent !== it.detail) detail.textContent = it.detail;
  };
  /** @type {(stream: Stream) => void} */
  const show = (stream) => {
    announce(gist(stream));
    progress.value = stream.progress;
    speech.textContent = `${stream.speech_seconds.toFixed(0)} s of speech${stream.state === "held" ? ", on hold" : ""}`;
    if (stream.repository !== placed) repository.value = (placed = stream.repository) ?? repository.value;
    if (stream.voiceprint !== claimed) {
      claimed = stream.voiceprint;
      customer.value = claimed ?? "";
      recorded.textContent = "";
      askTwice(false);
    }
    whose.textContent = `Consent of ${claimed}`;
    hearing.hidden = false;
    claiming.hidden = !mayClaim || stream.state === "ended";
    wishes.hidden = !mayRecordConsent || claimed === null;
    seen?.(stream);
  };
  // An answer that a later one has overtaken is not shown.
  const look = async () => {
    const turn = ++latest;
    try {
      const stream = await (
        await send("GET", ["streams", id], { token, signal: AbortSignal.timeout(PATIENCE_MS) })
      ).json();
      if (turn === latest) show(stream);
    } catch (error) {
      if (turn !== latest) return;
      announce(gistOfFailure(error));
      hearing.hidden = claiming.hidden = wishes.hidden = true;
    }
  };
  /** @type {(mode: string) => Promise<void>} */
  const claim = async (mode) => {
    if (!customer.reportValidity()) return;
    await send("PUT", ["streams", id, "claim"], {
      token,
      json: { repository: repository.value || undefined, voiceprint: customer.value.trim(), mode },
    });
    await look();
  };
  /** @type {(state: string, done: string) => Promise<void>} */
  const record = async (state, done) => {
    askTwice(false);
    await send("PUT", ["streams", id, "consent"], { token, json: { state, note: "said to an agent on a live call" } });
    recorded.textContent = done;
    await look();
  };
  // A frame may not be allowed to open a dialog.
  /** @type {(isAsking: boolean) => void} */
  const askTwice = (isAsking) => {
    [choices.hidden, confirmation.hidden] = [isAsking, !isAsking];
    if (isAsking) keep.focus();
  };

  const verify = button("Claim", () => claim("verify"), "primary");
  customer.addEventListener("keydown", ({ key }) => key === "Enter" && verify.click());
  const hearing = box("hearing", progress, speech);
  const claiming = box(
    "row claim",
    repositories.length > 1 && field("Repository", repository),
    field("Customer", customer),
    verify,
    button("Enrol", () => claim("enrol")),
  );
  const optOut = button("Opt out", async () => askTwice(true));
  const keep = button("Cancel", async () => (askTwice(false), optOut.focus()));
  const choices = box(
    "row",
    button("Record consent", () => record("given", "Consent is recorded.")),
    optOut,
  );
  const confirmation = filled(box("row"), { hidden: true }, [
    button("Opt out and erase", () => record("opted-out", "The opt-out is recorded."), "bad"),
    keep,
  ]);
  const wishes = box("stack wishes", whose, choices, confirmation, recorded);
  await keepLooking(left, LOOK_EVERY_MS, look);
  return h("section", { class: "live", "aria-label": "Voice verification" }, banner, hearing, claiming, wishes);
}
