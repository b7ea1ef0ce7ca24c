// The file that carries a repository to another server, as the command line writes and reads it.
// It is lines: a JSON header with the settings and groups, one encrypted record on each, and a count.

import { get, nullOn, send } from "./api.js";

/** @import { Group } from "./api.js" */
/** @typedef {{id: string, stored: boolean, refused: string | null}} Imported */

const FORMAT = "voxverify-export-1";
/** Characters of records in one request. */
const BATCH = 4 << 20;
const LONGEST_ENDING = 200;
const SETTINGS = [
  "uris",
  "threshold",
  "retention_days",
  "require_consent",
  "keep_audio",
  "detect_replay",
  "self_calibrate",
  "detect_duplicates",
  "refuse_duplicates",
];

/** @type {(name: string, key: string, onProgress: (records: number) => void) => Promise<{file: Blob, records: number}>} */
export async function exported(name, key, onProgress) {
  const path = ["repositories", name];
  const [repository, groups] = await Promise.all([get(path), get([...path, "groups"])]);
  // The browser may keep a Blob on disk, which it cannot do with text.
  const parts = [new Blob([`${JSON.stringify({ format: FORMAT, repository, groups })}\n`])];
  let records = 0;
  let after = null;
  do {
    /** @type {{records: string[], next: string | null}} */
    const page = await (await send("POST", [...path, "exports"], { json: { transfer_key: key, after } })).json();
    parts.push(new Blob(page.records.map((record) => `${record}\n`)));
    onProgress((records += page.records.length));
    after = page.next;
  } while (after);
  return { file: new Blob([...parts, `${JSON.stringify({ records })}\n`]), records };
}

/** @param {Blob} file @returns {AsyncGenerator<string, void>} Those that are not blank. */
async function* linesOf(file) {
  const reader = file.stream().pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop() ?? "";
    yield* lines.map((line) => line.trim()).filter(Boolean);
  }
  if (rest.trim()) yield rest.trim();
}

/** @type {(line: string | void) => any} */
function parsed(line) {
  try {
    return JSON.parse(line ?? "");
  } catch {
    return null;
  }
}

/**
 * Checks both ends of the file before anything is stored.
 * @type {(file: File) => Promise<{repository: Record<string, any>, groups: Group[], records: number}>}
 */
export async function headerOf(file) {
  const header = parsed((await linesOf(file).next()).value);
  if (header?.format !== FORMAT) throw new Error(`${file.name} is not a file that an export wrote.`);
  const records = parsed((await file.slice(-LONGEST_ENDING).text()).trim().split("\n").at(-1))?.records;
  if (!Number.isInteger(records)) throw new Error(`${file.name} is cut short.`);
  return { ...header, records };
}

/** @type {(file: File, name: string, key: string, onProgress: (records: number) => void) => Promise<Imported[]>} */
export async function imported(file, name, key, onProgress) {
  const { repository, groups, records: expected } = await headerOf(file);
  const path = ["repositories", name];
  if (!(await get(path).catch(nullOn(404)))) {
    // Under another name it is a copy, and the URIs stay with the original.
    const settings = SETTINGS.filter((it) => it !== "uris" || repository.name === name).map((it) => [
      it,
      repository[it],
    ]);
    await send("POST", ["repositories"], { json: { ...Object.fromEntries(settings), name } });
  }
  /** @type {Group[]} */
  const existing = await get([...path, "groups"]);
  for (const { name: group, watchlist } of groups.filter((it) => existing.every((own) => own.name !== it.name)))
    await send("PUT", [...path, "groups", group], { json: { watchlist } });

  /** @type {Imported[]} */
  const outcomes = [];
  /** @type {string[]} */
  let batch = [];
  let size = 0;
  const store = async () => {
    const answer = await send("POST", [...path, "imports"], { json: { transfer_key: key, records: batch } });
    for (const outcome of await answer.json()) outcomes.push(outcome);
    onProgress(outcomes.length);
    batch = [];
    size = 0;
  };
  for await (const line of linesOf(file)) {
    if (line.startsWith("{")) continue;
    batch.push(line);
    if ((size += line.length) >= BATCH) await store();
  }
  await store();
  if (outcomes.length !== expected)
    throw new Error(`${file.name} has lost records; ${outcomes.length} of ${expected} were read.`);
  return outcomes;
}
