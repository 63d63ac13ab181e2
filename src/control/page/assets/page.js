// Fetches the status again and again, and redraws what has changed.

import { element, time } from "./parts.js";
import * as sections from "./sections.js";

const PAUSE_MS = 2000;
const PATIENCE_MS = 8000;

const main = document.querySelector("main");
const gone = document.getElementById("gone");
const updated = document.getElementById("updated");
/** @type {Date | undefined} */
let lastHeard;

/** A section that is the same stays, so that a command in it can be selected and copied. */
function show(/** @type {string} */ id, /** @type {import("./parts.js").Content} */ content) {
  const old = document.getElementById(id);
  const fresh = old.cloneNode(false);
  fresh.append(...element("div", content).childNodes);
  if (!fresh.isEqualNode(old)) old.replaceChildren(...fresh.childNodes);
}

function draw(/** @type {object} */ status) {
  for (const [id, section] of Object.entries(sections)) show(id, section(status));
  document.getElementById("warnings").parentElement.hidden = !status.warnings.length;
  document.title = `${status.health} · udlrcfs`;
  lastHeard = new Date();
  updated.textContent = `Updated ${lastHeard.toLocaleTimeString()}`;
  [main.hidden, gone.hidden] = [false, true];
  main.classList.remove("stale");
}

function sayGone(/** @type {Error} */ error) {
  const since = lastHeard ? ` What follows is from ${time(lastHeard / 1000)}, and may no longer be true.` : "";
  show("gone", `✕ The daemon does not answer (${error.message}). The pool may be unmounted, or out of reach.${since}`);
  show("health", element("p.verdict", "? Unknown"));
  show("advice", []);
  document.title = "no answer · udlrcfs";
  gone.hidden = false;
  main.classList.add("stale");
}

for (;;) {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(`HTTP status ${response.status}`);
    draw(await response.json());
  } catch (error) {
    sayGone(error);
  }
  await new Promise((resume) => setTimeout(resume, PAUSE_MS));
}
