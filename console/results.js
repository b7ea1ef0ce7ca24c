// The result of an enrolment or a test.

import { badge, box, callerLink, h, link, note, prose, table, verdict } from "./dom.js";
import { coverage, heard } from "./recording.js";

/** @import { Child } from "./dom.js" */
/** @import { Coverage, Enrolment } from "./api.js" */
/**
 * @typedef {{id: string, decision: string, score: number}} Ranked
 * @typedef {{watchlist: string, member: string | null, score: number | null}} Hit
 * @typedef {Ranked & Coverage & {threshold: number, speech_seconds: number, flags: string[], matches: Ranked[],
 *   challenge_passed: boolean, watchlist_hits: Hit[]}} Verification
 */

const BLOCKS = new Map([
  ["locked", "Blocked: the voiceprint is locked after repeated misses."],
  ["replay", "Blocked as a replay: the voiceprint has met this audio before."],
  ["wrong-digits", "Blocked: these were not the digits of the challenge."],
]);

/** @type {(repository: string, enrolment: Enrolment) => Child[]} */
export const enrolled = (repository, { id, speech_seconds, needs_more, duplicate_of, files }) => [
  prose(badge("enrolled", "good"), " ", callerLink(repository, id), ` with ${speech_seconds.toFixed(1)} s of speech.`),
  duplicate_of.length > 0 &&
    box(
      "badges",
      badge("duplicate", "warn"),
      "The same voice is enrolled as",
      ...duplicate_of.map((it) => callerLink(repository, it)),
    ),
  needs_more && note("More speech would make it surer. Enrol again under the same identifier to add some."),
  table(files, { File: (it) => prose(it.name), Outcome: (it) => it.refused ?? "used" }),
  ...files.map((file) => heard(file)),
];

/** @type {(repository: string, hit: Hit) => HTMLElement} */
const watched = (repository, { watchlist, member, score }) =>
  h(
    "p",
    { class: "bad prose" },
    "Blocked: the voice matches ",
    member ? callerLink(repository, member) : "a member",
    ` on the watchlist ${watchlist}${score === null ? "" : `, with a score of ${score.toFixed(2)}`}. `,
    link("Review it", "reviews", { repository }),
  );

/** @type {(repository: string, verification: Verification) => Child[]} */
export const compared = (
  repository,
  { threshold, speech_seconds, flags, matches, challenge_passed, watchlist_hits, ...rest },
) => [
  table(matches, {
    Voiceprint: ({ id }) => callerLink(repository, id),
    Decision: (it) => verdict(it.decision),
    Score: (it) => h("span", { class: "whole" }, it.score.toFixed(2)),
  }),
  challenge_passed && h("p", {}, badge("challenge passed", "good"), " Only the voice that said the digits was scored."),
  ...flags.map((flag) => BLOCKS.has(flag) && h("p", { class: "bad" }, BLOCKS.get(flag))),
  ...watchlist_hits.map((hit) => watched(repository, hit)),
  note(`The threshold was ${threshold.toFixed(2)}, and there were ${speech_seconds.toFixed(1)} s of speech.`),
  ...coverage(rest),
];
