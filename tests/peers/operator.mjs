// An operator at the console, who has only a keyboard. The scripts take the URL and the voices' folder as arguments,
// and TOKEN and WIDTH from the environment. With SCREENSHOTS set to a folder, each step saves a picture there.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import axe from "axe-core";
import { launch } from "./browser.mjs";

export const [url, voices] = process.argv.slice(2);
export const width = Number(process.env.WIDTH);
export const prompt = (speaker, name) => `${voices}/${speaker}/${name}.wav`;
const MOST_TABS = 200;

const browser = await launch(
  "--use-fake-ui-for-media-stream",
  "--use-fake-device-for-media-stream",
  `--use-file-for-fake-audio-capture=${prompt("en", "vm-newuser")}`,
);
export const page = await browser.newPage({ viewport: { width, height: 760 }, locale: "en-GB" });
const faults = [];
const used = new Set();
page.on("pageerror", (error) => faults.push(error.message));
page.on(
  "console",
  (message) => /Content Security Policy(?!.*frame-ancestors)/.test(message.text()) && faults.push(message.text()),
);
page.on("request", (request) => new URL(request.url()).hostname === "127.0.0.1" || faults.push(request.url()));
page.on("response", (it) => it.ok() && used.add(`${it.request().method()} ${new URL(it.url()).pathname}`));
process.on("uncaughtException", async (error) => {
  console.error(error, faults, await page.locator("body").innerText());
  process.exit(1);
});

/** For what happens behind the operator's back. A body is JSON, or the path of a file. */
export async function api(method, path, body, headers = {}) {
  const content =
    typeof body === "string" ? readFileSync(body) : body instanceof FormData ? body : JSON.stringify(body);
  const init = { method, headers: { Authorization: `Bearer ${process.env.TOKEN}`, ...headers }, body: content };
  const response = await fetch(`${url}/v1/${path}`, init);
  assert.ok(response.ok, `${method} ${path}: ${response.ok || (await response.text())}`);
  return response.json().catch(() => null);
}

export const see = (text) => page.getByText(text).filter({ visible: true }).first().waitFor();
export const field = (label) =>
  page
    .locator("label > span, label.check")
    .filter({ hasText: label, visible: true })
    .locator("xpath=ancestor-or-self::label")
    .locator("input, select, textarea");
export const row = (text) => page.getByRole("row").filter({ hasText: text });
export const heading = (name) => page.getByRole("heading", { level: 1, name }).waitFor();

/** By Tab alone, so that whatever cannot be reached fails. */
export async function tabTo(target) {
  for (let presses = 0; presses < MOST_TABS; presses++) {
    const key = await target.evaluate((it) => {
      const isBefore = it.compareDocumentPosition(document.activeElement) & Node.DOCUMENT_POSITION_FOLLOWING;
      return it === document.activeElement ? null : isBefore ? "Shift+Tab" : "Tab";
    });
    if (key === null) return;
    await page.keyboard.press(key);
  }
  assert.fail(`Tab does not reach ${target}`);
}

const enter = (target) => tabTo(target.first()).then(() => page.keyboard.press("Enter"));
export const press = (name, within = page) => enter(within.getByRole("button", { name, exact: true, disabled: false }));
export const follow = (name, within = page.locator("main")) => enter(within.getByRole("link", { name, exact: true }));
export const unfold = (title) => enter(page.locator("summary", { hasText: title }));
export const tick = (label) => tabTo(field(label)).then(() => page.keyboard.press("Space"));

export async function visit(name) {
  const link = page.getByRole("navigation").getByRole("link", { name: new RegExp(`^${name}`) });
  if (await page.getByRole("button", { name: "Menu", expanded: false }).isVisible()) await press("Menu");
  await enter(link);
  await heading(new RegExp(`^${name}$`));
  await page.locator("main:focus").waitFor();
}

/** Answers a confirmation, which must say this and must begin on Cancel. */
export async function answer(saying, action) {
  const dialog = page.getByRole("alertdialog").filter({ hasText: saying });
  await dialog.getByRole("button", { name: "Cancel" }).and(page.locator(":focus")).waitFor();
  await (action ? press(action, dialog) : page.keyboard.press("Escape"));
  await dialog.waitFor({ state: "detached" });
}

export const hasFocus = (name, role = "button") =>
  page.getByRole(role, { name, exact: true }).and(page.locator(":focus")).waitFor();

export async function downloaded(name) {
  const [download] = await Promise.all([page.waitForEvent("download"), press(name)]);
  return { name: download.suggestedFilename(), mimeType: "text/plain", buffer: readFileSync(await download.path()) };
}

/** Runs in the page. */
function faultsOfLayout() {
  const all = (selector) => [...document.querySelectorAll(selector)].filter((it) => it.checkVisibility());
  const isWithin = (inner, outer) => inner.left >= outer.left - 1 && inner.right <= outer.right + 1;
  const isLegible = (label) => {
    const box = label.getBoundingClientRect();
    return Math.min(box.height, box.width * 2) >= 11 && isWithin(box, label.closest("svg").getBoundingClientRect());
  };
  return [
    ...all("html, .scrolling, section").filter((it) => it.scrollWidth > it.clientWidth + 1),
    ...all("svg text").filter((it) => it.textContent && !isLegible(it)),
    ...all("main img"),
  ].map((it) => it.outerHTML.slice(0, 120));
}

/** Of any gravity, and for contrast in the dark scheme too. */
export async function faultsOfAccess(frame) {
  if (!(await frame.evaluate(() => "axe" in window))) await frame.evaluate(axe.source);
  const found = [];
  for (const [colorScheme, options] of [
    ["dark", { runOnly: "color-contrast" }],
    ["light", {}],
  ]) {
    await page.emulateMedia({ colorScheme });
    const { violations } = await frame.evaluate(
      (it) => window.axe.run({ ...it, resultTypes: ["violations"], iframes: false }),
      options,
    );
    found.push(
      ...violations.flatMap(({ id, nodes }) => nodes.map((it) => `${colorScheme} ${id}: ${it.html.slice(0, 120)}`)),
    );
  }
  return found;
}

export async function reached(name, frame = page) {
  const access = await faultsOfAccess(frame);
  faults.push(...[...access, ...(await frame.evaluate(faultsOfLayout))].map((fault) => `${name}: ${fault}`));
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: `${process.env.SCREENSHOTS}/${width}-${name}.png`, fullPage: true });
}

export async function signIn(token = process.env.TOKEN) {
  await page.goto(url);
  await field("Token").and(page.locator(":focus")).waitFor();
  await page.keyboard.type(`${token}\n`);
  await heading("Overview");
}

export async function signOut() {
  if (await page.getByRole("button", { name: "Menu", expanded: false }).isVisible()) await press("Menu");
  await press("Sign out");
  await see("admin-token");
}

/** Prints each operation of the API that the console performed. */
export async function finish() {
  assert.deepEqual([faults, await page.evaluate(() => window.broken)], [[], undefined]);
  await browser.close();
  console.log([...used].join("\n"));
}
