// Calls the HTTP API. The token lives only as long as the browser's tab.

/**
 * @template T
 * @typedef {{items: T[], next: string | null}} Page
 */
/**
 * @typedef {{version: string, model: string, started_at: string, sessions: number, max_sessions: number,
 *   engine_queue: number, max_engine_queue: number, spoken_digits: boolean,
 *   role: "viewer" | "operator" | "admin"}} Status
 * @typedef {{name: string, uris: string[], voiceprints: number, calibrated: boolean, threshold: number,
 *   retention_days: number, require_consent: boolean, keep_audio: boolean, detect_replay: boolean,
 *   self_calibrate: boolean, detect_duplicates: boolean, refuse_duplicates: boolean, scale: Scale}} Repository
 * @typedef {{name: string, kind: "learned" | "operator" | "model", provisional: boolean, voices: number,
 *   voices_needed: number}} Scale
 * @typedef {{name: string, watchlist: boolean, members: number}} Group
 * @typedef {{id: string, model: string, speech_seconds: number, utterances: number, adaptations: number,
 *   created_at: string, used_at: string, suspended: boolean, misses: number, locked_until: string | null,
 *   consent: string | null}} Voiceprint
 * @typedef {{from: number, to: number}} Span
 * @typedef {{channel: number | null, left_out: {reason: string, seconds: number, spans: Span[]}[], flaws: string[]}} Coverage
 * @typedef {{number: number, speech_seconds: number, turns: Span[], agent: string | null, chosen: boolean}} Speaker
 * @typedef {Coverage & {name: string, refused: string | null, speakers: Speaker[]}} FileOutcome
 * @typedef {{sequence: number, at: string, kind: string, actor: string, repository: string, voiceprint: string,
 *   detail: {decision?: string, score?: number, threshold?: number, flags?: string[], tag?: string,
 *   reason?: string}}} Entry
 */
/**
 * What a page is given. `left` aborts when another page takes its place.
 * @typedef {{parameters: URLSearchParams, status: Status, left: AbortSignal, reload: () => Promise<void>}} Visit
 * @typedef {(visit: Visit) => Promise<import("./dom.js").Child[]>} View
 * @typedef {{query?: Record<string, string | number | undefined>, json?: object, body?: Blob | FormData,
 *   token?: string, patienceMs?: number}} Options
 */

const KEY = "voxverify-token";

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
export async function send(method, path, { query = {}, json, body, token, patienceMs } = {}) {
  const given = Object.entries(query).flatMap(([name, value]) =>
    value === undefined || value === "" ? [] : [[name, String(value)]],
  );
  const url = `/v1/${path.map(encodeURIComponent).join("/")}?${new URLSearchParams(given)}`;
  const headers = { Authorization: `Bearer ${encodeURIComponent(token ?? sessionStorage.getItem(KEY) ?? "")}` };
  const signal = patienceMs ? AbortSignal.timeout(patienceMs) : undefined;
  const response = await fetch(url, { method, headers, signal, body: json ? JSON.stringify(json) : body }).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new Refused(response.status, problem.error ?? `The server answered ${response.status}.`, problem.files ?? []);
}

/** @type {<T>(path: string[], query?: Options["query"]) => Promise<T>} */
export const get = async (path, query) => (await send("GET", path, { query })).json();
