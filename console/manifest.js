// Pairs the voiceprints of a bulk enrolment with the files that the operator chose.

/**
 * @typedef {{path: string, channel: number | null, speaker: number | null, file?: File, fault?: string}} Listed
 * @typedef {{id: string, consent: boolean | null, files: Listed[]}} Enrollee
 */

const NOT_AUDIO = /\.(txt|csv|tsv|xlsx|xls|ods|json|md|db|ini|xml)$/i;
const INVISIBLE = /[\u00ad\u061c\u200b\u200e\u200f\u202a-\u202e\u2060-\u2069\ufeff]/g;

/** @type {(name: string) => string} */
const asTyped = (name) =>
  name
    .replace(INVISIBLE, "")
    .replace(/[\u00a0\u2007\u202f]/g, " ")
    .trim()
    .normalize();

/** @type {(path: string) => string[]} */
const partsOf = (path) =>
  path
    .split(/[\\/]/)
    .map(asTyped)
    .filter((part) => part && part !== ".");

/** Within the folder that was chosen. @type {(file: File) => string[]} */
const placeOf = (file) => (file.webkitRelativePath ? partsOf(file.webkitRelativePath).slice(1) : [asTyped(file.name)]);

/** With no table, each file or subfolder is named for its voiceprint. @type {(files: File[]) => Enrollee[]} */
export function byTheirNames(files) {
  const audio = files.filter(
    (file) => !NOT_AUDIO.test(file.name) && !placeOf(file).some((part) => part.startsWith(".")),
  );
  const byId = Map.groupBy(audio, (file) =>
    placeOf(file).length > 1 ? placeOf(file)[0] : placeOf(file)[0].replace(/\.[^.]*$/, ""),
  );
  return [...byId.keys()].sort().map((id) => ({
    id,
    consent: null,
    files: (byId.get(id) ?? []).map((file) => ({ path: placeOf(file).join("/"), channel: null, speaker: null, file })),
  }));
}

/** Those that the path names best: exactly, then in any case, then as the end of one another. @type {(path: string[], alike: File[]) => File[]} */
function bestFor(path, alike) {
  const whole = (/** @type {string[]} */ parts) => `/${parts.join("/")}`;
  const lower = (/** @type {string[]} */ parts) => whole(parts).toLowerCase();
  // With the chosen folder's own name, so that a path through another folder does not fit.
  const known = (/** @type {File} */ file) => lower(partsOf(file.webkitRelativePath || file.name));
  /** @type {((file: File) => boolean)[]} */
  const tests = [
    (file) => whole(placeOf(file)) === whole(path),
    (file) => lower(placeOf(file)) === lower(path),
    (file) => known(file).endsWith(lower(path)) || lower(path).endsWith(known(file)),
  ];
  return tests.map((fits) => alike.filter(fits)).find((found) => found.length) ?? [];
}

/**
 * Gives each listed path its file, or a fault. A browser tells little of where a file lies, so no file may stand for two
 * paths: that would enrol one person's voice for another.
 * @type {(enrollees: Enrollee[], files: File[]) => void}
 */
export function pair(enrollees, files) {
  const byName = Map.groupBy(files, (file) => asTyped(file.name).toLowerCase());
  const all = enrollees.flatMap((it) => it.files);
  for (const listed of all) {
    const path = partsOf(listed.path);
    const found = bestFor(path, byName.get(path.at(-1)?.toLowerCase() ?? "") ?? []);
    if (found.length === 1) listed.file = found[0];
    else
      listed.fault = found.length ? "several of the chosen files have this name" : "it is not among the chosen files";
  }
  for (const [file, sharers] of Map.groupBy(all, (listed) => listed.file)) {
    if (!file || new Set(sharers.map((it) => partsOf(it.path).join("/").toLowerCase())).size === 1) continue;
    const fault = "several listed paths end in this file's name; choose the folder that holds them all";
    sharers.forEach((listed) => Object.assign(listed, { file: undefined, fault }));
  }
}
