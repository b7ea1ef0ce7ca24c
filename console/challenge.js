// The challenge of a test: digits for the speaker to say.

import { button } from "./controls.js";
import { box, field, h, note } from "./dom.js";

/** Fewer seldom give the 1.5 s of speech that an acceptance needs. */
const LENGTH = 7;

const randomDigits = () => Array.from(crypto.getRandomValues(new Uint32Array(LENGTH)), (it) => it % 10).join("");

/** @type {(isAvailable: boolean) => {controls: HTMLFieldSetElement, digits: () => string}} */
export function challenge(isAvailable) {
  const input = h("input", { inputmode: "numeric", autocomplete: "off", placeholder: "None" });
  const prompt = h("p", { class: "prompt", role: "status" });
  const typed = () => input.value.replace(/\s/g, "");
  const show = () => (prompt.textContent = typed() && `Say: ${typed().split("").join(" ")}`);
  input.addEventListener("input", show);
  const choose = button("New challenge", async () => {
    input.value = randomDigits();
    show();
  });
  const controls = h(
    "fieldset",
    { "aria-label": "Challenge" },
    box("row", field("Digits to say", input), choose),
    prompt,
    !isAvailable && note("A challenge needs the model that “voxverify models fetch --digits” downloads."),
  );
  return { controls, digits: () => (controls.disabled ? "" : typed()) };
}
