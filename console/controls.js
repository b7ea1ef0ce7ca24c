// What an operator works with: buttons, forms and confirmations. Nothing here loses the keyboard's focus.

import { box, failure, filled, h } from "./dom.js";

/** @import { Child } from "./dom.js" */

const FOCUSABLE = "a[href], button, input, select, textarea, summary";
const ANNOUNCED_MS = 6000;

/**
 * Runs the work once at a time, and shows a failure in the control's card. A disabled control would lose the focus.
 * @type {(control: HTMLElement, work: () => Promise<unknown>) => Promise<void>}
 */
async function perform(control, work) {
  if (control.ariaDisabled === "true") return;
  const place = control.closest("section") ?? control.parentElement;
  place?.querySelector(":scope > .error")?.remove();
  control.ariaDisabled = "true";
  await work().catch((error) => place?.appendChild(failure(error)).scrollIntoView({ block: "nearest" }));
  control.ariaDisabled = null;
}

/** @type {(text: string, work: () => Promise<unknown>, className?: string) => HTMLButtonElement} */
export function button(text, work, className) {
  const control = h("button", { type: "button", class: className }, text);
  control.addEventListener("click", () => perform(control, work));
  return control;
}

/** @type {(className: string, text: string, work: () => Promise<unknown>, ...fields: Child[]) => HTMLFormElement} */
export function form(className, text, work, ...fields) {
  const submit = h("button", { class: "primary" }, text);
  const element = h("form", { class: className }, ...fields, box("row", submit));
  element.addEventListener("submit", (event) => (event.preventDefault(), perform(submit, work)));
  return element;
}

/** A search that also runs as soon as a choice is made. @type {(find: () => Promise<unknown>, ...fields: Child[]) => HTMLFormElement} */
export function filters(find, ...fields) {
  let isStale = false;
  // A choice that is made during a search is searched for after it.
  const findLatest = async () => {
    while (isStale) {
      isStale = false;
      await find();
    }
  };
  const element = form("row filters", "Search", findLatest, ...fields);
  element.addEventListener("submit", () => (isStale = true), { capture: true });
  element.querySelectorAll("select").forEach((it) => it.addEventListener("change", () => element.requestSubmit()));
  return element;
}

/**
 * Asks before something harmful. The focus starts on Cancel, so that a second Enter does no harm.
 * @type {(question: string, consequence: string, action: string) => Promise<boolean>}
 */
export function confirmed(question, consequence, action) {
  const cancel = h("button", { value: "", autofocus: true }, "Cancel");
  const answers = h(
    "form",
    { method: "dialog", class: "row" },
    cancel,
    h("button", { value: "yes", class: "danger" }, action),
  );
  const dialog = h(
    "dialog",
    { role: "alertdialog", "aria-labelledby": "question", "aria-describedby": "consequence" },
    box("stack", h("h2", { id: "question" }, question), h("p", { id: "consequence" }, consequence), answers),
  );
  document.body.appendChild(dialog).showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => (dialog.remove(), resolve(dialog.returnValue === "yes"))),
  );
}

/**
 * Says that something was done, to a screen reader too. A warning stays until it is closed.
 * @type {(text: string, isWarning?: boolean) => void}
 */
export function announce(text, isWarning = false) {
  const message = box("row", h("p", {}, text), isWarning && button("Close", async () => message.remove()));
  document.querySelector("#announcement")?.replaceChildren(message);
  if (!isWarning) setTimeout(() => message.remove(), ANNOUNCED_MS);
}

/** @type {() => void} */
export const endAnnouncement = () => document.querySelector("#announcement")?.replaceChildren();

/** @type {(within: Element | null | undefined) => HTMLElement[]} */
const controlsIn = (within) =>
  [.../** @type {NodeListOf<HTMLElement>} */ (within?.querySelectorAll(FOCUSABLE) ?? [])].filter((it) =>
    it.checkVisibility(),
  );

/**
 * Replaces what the place holds. If the focus was there, it goes to the control that now stands in the same spot of
 * the same card, or else to the card.
 * @type {(place: HTMLElement, ...content: Child[]) => void}
 */
export function redraw(place, ...content) {
  const focused = document.activeElement;
  if (!(focused instanceof HTMLElement) || focused === place || !place.contains(focused))
    return void filled(place, {}, content);
  const title = focused.closest("section")?.ariaLabel;
  const scope = () => [...place.querySelectorAll("section")].find((it) => it.ariaLabel === title) ?? place;
  const spot = controlsIn(scope()).indexOf(focused);
  filled(place, {}, content);
  const controls = controlsIn(scope());
  const href = focused.getAttribute("href");
  const same = href === null ? undefined : controls.find((it) => it.getAttribute("href") === href);
  const inSpot = same ?? controls[Math.max(0, Math.min(spot, controls.length - 1))] ?? scope();
  // A row that has moved up gets the focus on its link, or a second Enter would act on it unread.
  const [oldLink, newLink] = [focused, inSpot].map((it) => it.closest("tr")?.querySelector("a"));
  const target = newLink && newLink.href !== oldLink?.href ? newLink : inSpot;
  if (!controls.includes(target)) target.tabIndex = -1;
  target.focus({ preventScroll: true });
}

/** Calls `look` again and again, until the signal aborts. @type {(left: AbortSignal, ms: number, look: () => Promise<void>) => Promise<void>} */
export async function keepLooking(left, ms, look) {
  await look();
  setTimeout(() => left.aborted || keepLooking(left, ms, look), ms);
}

/** A place that is drawn again only when its data has changed. @type {<T>(draw: (data: T) => Child[]) => {place: HTMLElement, show: (data: T) => void}} */
export function following(draw) {
  const place = box("stack");
  let shown = "";
  return { place, show: (data) => void (shown !== (shown = JSON.stringify(data)) && redraw(place, ...draw(data))) };
}

/** Puts a page's choices in its address, so that Back and a reload find them. @type {(parameters: Record<string, string>) => void} */
export function remember(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  history.replaceState(null, "", `${location.hash.split("?")[0] || "#overview"}?${new URLSearchParams(given)}`);
}

/**
 * A table that grows by one page at a time. It begins with as many as give `atLeast` rows.
 * @type {<T>(load: (after?: string) => Promise<import("./api.js").Page<T>>, draw: (items: T[]) => HTMLElement,
 *   atLeast?: number) => Promise<HTMLElement>}
 */
export const paged = async (load, draw, atLeast = 0) => {
  let { items, next } = await load();
  const grow = async () => {
    const page = await load(next ?? undefined);
    [items, next] = [[...items, ...page.items], page.next];
  };
  while (next && items.length < atLeast) await grow();
  const rows = box("stack", draw(items));
  const more = button("Show more", async () => {
    const firstNew = items.length;
    await grow();
    rows.replaceChildren(draw(items));
    more.hidden = !next;
    if (more.hidden) (controlsIn(rows.querySelectorAll("tbody tr")[firstNew])[0] ?? controlsIn(rows).at(-1))?.focus();
  });
  more.hidden = !next;
  return box("stack", rows, box("row", more));
};

/** A secret that is shown once, with a way to copy it. @type {(what: string, secret: string) => HTMLElement} */
export function shownOnce(what, secret) {
  const code = h("code", {}, secret);
  const copy = button("Copy", async () => {
    getSelection()?.selectAllChildren(code);
    if (!isSecureContext)
      throw new Error("It is selected. A browser lets a page copy only over https or on localhost.");
    await navigator.clipboard.writeText(secret);
    announce("Copied.");
  });
  return box(
    "stack notice",
    h("p", {}, `Copy ${what} now, since it is shown only once.`),
    box("row secret", code, copy),
  );
}
