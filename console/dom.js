// Builds elements. Text only ever becomes text nodes, so no identifier can turn into markup.

/** @typedef {Node | string | number | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | undefined>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {E}
 */
export function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.replaceChildren(
    ...children.flatMap((it) =>
      it instanceof Node ? [it] : it || it === 0 ? [String(it)] : /** @type {(Node | string)[]} */ ([]),
    ),
  );
  return element;
}

/** @type {<K extends keyof HTMLElementTagNameMap>(tag: K, attributes?: Attributes, ...children: Child[]) => HTMLElementTagNameMap[K]} */
export const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

/** @type {(className: string, ...children: Child[]) => HTMLElement} */
export const box = (className, ...children) => h("div", { class: className }, ...children);

/** @type {(title: string, ...children: Child[]) => HTMLElement} */
export const card = (title, ...children) => h("section", { "aria-label": title }, h("h2", {}, title), ...children);

/** @type {(text: string) => HTMLElement} */
export const note = (text) => h("p", { class: "quiet" }, text);

/** @type {(text: string) => HTMLElement} */
export const empty = (text) => h("p", { class: "empty" }, text);

/** @type {(text: string, tone: "good" | "bad" | "warn" | "plain") => HTMLElement} */
export const badge = (text, tone) => h("span", { class: `badge ${tone}` }, text);

/** @type {(decision: string) => HTMLElement} */
export const verdict = (decision) =>
  badge(decision, decision === "accepted" ? "good" : decision === "rejected" ? "bad" : "warn");

/** @type {(time: string) => HTMLElement} */
export const when = (time) =>
  h("time", { datetime: time }, new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" }));

/** With two significant digits at most. @type {(share: number) => string} */
export const percent = (share) => `${Number((100 * share).toPrecision(2))}%`;

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

/** @type {(page: string, parameters?: Record<string, string>) => string} */
export const address = (page, parameters = {}) => `#${page}?${new URLSearchParams(parameters)}`;

/** @type {(text: string, page: string, parameters?: Record<string, string>) => HTMLElement} */
export const link = (text, page, parameters) => h("a", { href: address(page, parameters) }, text);

/** @type {(repository: string, id: string) => HTMLElement} */
export const callerLink = (repository, id) => link(id, "voiceprint", { repository, id });

/** Text that may hold a long identifier. @type {(...children: Child[]) => HTMLElement} */
export const prose = (...children) => box("prose", ...children);

/** For what few need. @type {(title: string, ...children: Child[]) => HTMLElement} */
export const folded = (title, ...children) => h("details", {}, h("summary", {}, title), box("stack", ...children));

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const field = (label, control) => h("label", {}, h("span", {}, label), control);

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const tick = (label, control) => h("label", { class: "check" }, control, label);

/** @type {(options: [value: string, text: string][], chosen?: string | null) => HTMLSelectElement} */
export const choice = (options, chosen) =>
  h("select", {}, ...options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));

/** @type {(named: {name: string}[]) => [value: string, text: string][]} */
export const byName = (named) => named.map(({ name }) => [name, name]);

/** Those that have no value are left out. @type {(facts: Record<string, Child>) => HTMLElement} */
export function facts(facts) {
  const known = Object.entries(facts).filter(([, value]) => value || value === 0);
  return h("dl", {}, ...known.flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));
}

/**
 * On a narrow screen, one with many columns shows each row as a block. That would lose the elements' own roles.
 * @type {<T>(items: T[], columns: Record<string, (item: T) => Child>, ifEmpty?: string) => HTMLElement}
 */
export const table = (items, columns, ifEmpty = "") => {
  if (items.length === 0) return empty(ifEmpty);
  const all = Object.entries(columns);
  const head = h("tr", { role: "row" }, ...all.map(([name]) => h("th", { scope: "col", role: "columnheader" }, name)));
  const rows = items.map((item) =>
    h("tr", { role: "row" }, ...all.map(([name, cell]) => h("td", { role: "cell", "data-label": name }, cell(item)))),
  );
  const attributes = { role: "table", class: (all.length > 3 || "What happened" in columns) && "stacks" };
  return box("scrolling", h("table", attributes, h("thead", {}, head), h("tbody", {}, ...rows)));
};

/** @type {(error: unknown) => HTMLElement} */
export const failure = (error) => {
  const text = error instanceof Error ? error.message : String(error);
  return h("p", { class: "error", role: "alert" }, text.charAt(0).toUpperCase() + text.slice(1));
};

/** Has the browser save it. @type {(content: Blob, name: string) => void} */
export function download(content, name) {
  const href = URL.createObjectURL(content);
  h("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}
