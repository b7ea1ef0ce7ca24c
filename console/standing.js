// Whether a voiceprint can be used, at a glance. Only one that nothing stands against is green.

import { badge, box, h } from "./dom.js";

/** @import { Repository, Voiceprint } from "./api.js" */
/** @typedef {{words: string, tone: "good" | "bad" | "warn" | "plain", meaning: string}} Mark */

/** @type {Record<string, Mark>} */
export const CONSENTS = {
  given: { words: "given", tone: "good", meaning: "The caller has consented." },
  withdrawn: {
    words: "consent withdrawn",
    tone: "warn",
    meaning: "No voiceprint is used or enrolled until consent is given again.",
  },
  "opted-out": {
    words: "opted out",
    tone: "warn",
    meaning: "No voiceprint is used or enrolled until consent is given again.",
  },
};

/** @type {(state: string) => HTMLElement} */
export const consentBadge = (state) => badge(state.replace("-", " "), CONSENTS[state].tone);

/** The gravest first. @type {(voiceprint: Voiceprint, policy: Repository) => Mark[]} */
export function marks({ watchlist, suspended, locked_until, consent }, { require_consent }) {
  /** @type {(Mark | false)[]} */
  const all = [
    watchlist !== null && {
      words: "watchlisted",
      tone: "bad",
      meaning: `It is on the watchlist ${watchlist}, so this voice is refused in every call.`,
    },
    suspended && { words: "suspended", tone: "bad", meaning: "It accepts nobody until it is resumed." },
    locked_until !== null && {
      words: "locked",
      tone: "warn",
      meaning: "It accepts nobody for now, after repeated misses.",
    },
    consent !== null && consent !== "given" && CONSENTS[consent],
    consent === null &&
      require_consent && {
        words: "needs consent",
        tone: "warn",
        meaning: "This repository uses no voiceprint without it.",
      },
  ];
  const found = all.filter((mark) => mark !== false);
  return found.length ? found : [{ words: "active", tone: "good", meaning: "Callers are verified against it." }];
}

/** @type {(voiceprint: Voiceprint, policy: Repository) => HTMLElement} */
export const standing = (voiceprint, policy) =>
  box("badges", ...marks(voiceprint, policy).map(({ words, tone }) => badge(words, tone)));

/** @type {(marks: Mark[]) => HTMLElement} */
export function banner(marks) {
  const words = marks.map((mark) => mark.words).join(", ");
  const title = h("strong", {}, words.charAt(0).toUpperCase() + words.slice(1));
  return box(`verdict ${marks[0].tone}`, title, h("p", {}, marks.map((mark) => mark.meaning).join(" ")));
}
