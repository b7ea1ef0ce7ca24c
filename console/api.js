// Calls the HTTP API. The token lives only as long as the browser's tab.

/**
 * @template T
 * @typedef {{items: T[], next: string | null}} Page
 */
/**
 * @typedef {{version: string, model: string, started_at: string, sessions: number, max_sessions: number,
 *   engine_queue: number, max_engine_queue: number, spoken_digits: boolean,
 *   role: Role, limited: boolean}} Status
 * @typedef {"viewer" | "operator" | "admin"} Role
 * @typedef {{threshold: number, false_accepts: number, meaning: string, reckless: boolean,
 *   warning: string | null}} ThresholdMeaning
 * @typedef {{name: string, uris: string[], voiceprints: number, calibrated: boolean, threshold: number,
 *   retention_days: number, require_consent: boolean, keep_audio: boolean, detect_replay: boolean,
 *   self_calibrate: boolean, detect_duplicates: boolean, refuse_duplicates: boolean, scale: Scale,
 *   threshold_meaning: ThresholdMeaning}} Repository
 * @typedef {{name: string, kind: "learned" | "operator" | "model", provisional: boolean, voices: number,
 *   voices_needed: number}} Scale
 * @typedef {{name: string, watchlist: boolean, members: number}} Group
 * @typedef {{id: string, model: string, speech_seconds: number, utterances: number, adaptations: number,
 *   created_at: string, used_at: string, suspended: boolean, misses: number, locked_until: string | null,
 *   consent: string | null, watchlist: string | null}} Voiceprint
 * @typedef {{id: string, state: string, note: string, at: string, expires_at: string | null}} Consent
 * @typedef {{from: number, to: number}} Span
 * @typedef {{channel: number | null, left_out: {reason: string, seconds: number, spans: Span[]}[], flaws: string[]}} Coverage
 * @typedef {{number: number, speech_seconds: number, turns: Span[], agent: string | null, chosen: boolean}} Speaker
 * @typedef {Coverage & {name: string, refused: string | null, speakers: Speaker[]}} FileOutcome
 * @typedef {{id: string, speech_seconds: number, needs_more: boolean, duplicate_of: string[],
 *   files: FileOutcome[]}} Enrolment
 * @typedef {{sequence: number, at: string, kind: string, actor: string, repository: string, voiceprint: string,
 *   sentence: string, detail: {decision?: string, score?: number, flags?: string[], tag?: string, claimed?: string,
 *   mode?: string}}} Entry
 */
/**
 * What a page is given. `left` aborts when another page takes its place, and `reload` draws it again and keeps the
 * focus where it was.
 * @typedef {{parameters: URLSearchParams, status: Status, left: AbortSignal, reload: () => Promise<void>}} Visit
 * @typedef {(visit: Visit) => Promise<import("./dom.js").Child[]>} View
 * @typedef {{query?: Record<string, string | number | undefined>, json?: object, body?: Blob | FormData,
 *   token?: string, signal?: AbortSignal}} Options
 */

const KEY = "voxverify-token";
const ROLES = ["viewer", "operator", "admin"];

/** @type {(status: Status, role: Role) => boolean} */
export const may = (status, role) => ROLES.indexOf(status.role) >= ROLES.indexOf(role);

/** Tokens, webhooks, backups and new repositories belong to no one repository. @type {(status: Status) => boolean} */
export const runsTheServer = (status) => may(status, "admin") && !status.limited;

export class Refused extends Error {
  /** @param {number} status @param {string} message @param {FileOutcome[]} files For an enrolment. */
  constructor(status, message, files) {
    super(message);
    this.status = status;
    this.files = files;
  }
}

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(KEY) !== null;

/** @type {(token: string | null) => void} */
export const setToken = (token) =>
  token === null ? sessionStorage.removeItem(KEY) : sessionStorage.setItem(KEY, token);

/** @type {(method: string, path: string[], options?: Options) => Promise<Response>} */
export async function send(method, path, { query = {}, json, body, token, signal } = {}) {
  const given = Object.entries(query).flatMap(([name, value]) =>
    value === undefined || value === "" ? [] : [[name, String(value)]],
  );
  // A URL would drop a segment of dots, and so name something else.
  if (path.some((part) => ["", ".", ".."].includes(part)))
    throw new Refused(422, "A name cannot be empty, . or ..", []);
  const url = `/v1/${path.map(encodeURIComponent).join("/")}?${new URLSearchParams(given)}`;
  const headers = { Authorization: `Bearer ${encodeURIComponent(token ?? sessionStorage.getItem(KEY) ?? "")}` };
  const response = await fetch(url, { method, headers, signal, body: json ? JSON.stringify(json) : body }).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Refused(response.status, problem.error ?? `The server answered ${response.status}.`, problem.files ?? []);
}

/** @type {<T>(path: string[], query?: Options["query"]) => Promise<T>} */
export const get = async (path, query) => (await send("GET", path, { query })).json();

/** For a `catch`, where one status is an answer and not a failure. @type {(status: number) => (error: unknown) => null} */
export const nullOn = (status) => (error) => {
  if (error instanceof Refused && error.status === status) return null;
  throw error;
};
