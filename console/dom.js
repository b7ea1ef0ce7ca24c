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

/** @type {(text: string, page: string, parameters?: Record<string, string>) => HTMLElement} */
export const link = (text, page, parameters = {}) =>
  h("a", { href: `#${page}?${new URLSearchParams(parameters)}` }, text);

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const field = (label, control) => h("label", {}, h("span", {}, label), control);

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const tick = (label, control) => h("label", { class: "check" }, control, label);

/** @type {(options: [value: string, text: string][], chosen?: string | null) => HTMLSelectElement} */
export const choice = (options, chosen) =>
  h("select", {}, ...options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));

/** @type {(facts: Record<string, Child>) => HTMLElement} */
export const facts = (facts) =>
  h("dl", {}, ...Object.entries(facts).flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));

/** @type {<T>(items: T[], columns: Record<string, (item: T) => Child>, ifEmpty: string) => HTMLElement} */
export const table = (items, columns, ifEmpty) => {
  if (items.length === 0) return empty(ifEmpty);
  const head = h("tr", {}, ...Object.keys(columns).map((name) => h("th", { scope: "col" }, name)));
  const rows = items.map((item) => h("tr", {}, ...Object.values(columns).map((cell) => h("td", {}, cell(item)))));
  return box("scrolling", h("table", {}, h("thead", {}, head), h("tbody", {}, ...rows)));
};

/** @type {(error: unknown) => HTMLElement} */
export const failure = (error) => {
  const text = error instanceof Error ? error.message : String(error);
  return h("p", { class: "error", role: "alert" }, text.charAt(0).toUpperCase() + text.slice(1));
};

/**
 * Runs the work once at a time, and shows a failure in the control's card. A disabled control would lose the focus.
 * @type {(control: HTMLElement, work: () => Promise<unknown>) => Promise<void>}
 */
async function perform(control, work) {
  if (control.ariaDisabled === "true") return;
  const place = control.closest("section") ?? control.parentElement;
  place?.querySelector(":scope > .error")?.remove();
  control.ariaDisabled = "true";
  await work().catch((error) => place?.append(failure(error)));
  control.ariaDisabled = null;
}

/** @type {(text: string, work: () => Promise<unknown>, className?: string) => HTMLButtonElement} */
export function button(text, work, className) {
  const control = h("button", { type: "button", class: className }, text);
  control.addEventListener("click", () => perform(control, work));
  return control;
}

/** @type {(className: string, text: string, work: () => Promise<unknown>, ...fields: Child[]) => HTMLElement} */
export function form(className, text, work, ...fields) {
  const submit = h("button", { class: "primary" }, text);
  const element = h("form", { class: className }, ...fields, box("row", submit));
  element.addEventListener("submit", (event) => (event.preventDefault(), perform(submit, work)));
  return element;
}

/**
 * A table that grows by one page at a time.
 * @type {<T>(load: (after?: string) => Promise<import("./api.js").Page<T>>, draw: (items: T[]) => HTMLElement) => Promise<HTMLElement>}
 */
export const paged = async (load, draw) => {
  let { items, next } = await load();
  const rows = box("stack", draw(items));
  const more = button("Show more", async () => {
    const page = await load(next ?? undefined);
    [items, next] = [[...items, ...page.items], page.next];
    rows.replaceChildren(draw(items));
    more.hidden = !next;
  });
  more.hidden = !next;
  return box("stack", rows, box("row", more));
};
