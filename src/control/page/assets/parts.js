// What the sections are made of. Text only ever becomes text nodes, never markup.

/** @typedef {Node | string | number | false | null | undefined | Content[]} Content */

const HARMFUL = /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu;
const CHART = { width: 300, height: 60 };

/** Escapes what could start a line, or reorder one. */
const printable = (/** @type {string} */ text) =>
  text.replace(HARMFUL, (it) => `\\u{${it.codePointAt(0).toString(16)}}`);

/** `selector` is a tag and its classes, as "p.quiet". */
export function element(/** @type {string} */ selector, /** @type {Content[]} */ ...content) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  const present = content.flat(Infinity).filter((it) => it || it === 0);
  node.append(...present.map((it) => (it instanceof Node ? it : printable(String(it)))));
  return node;
}

export const quiet = (/** @type {Content[]} */ ...content) => element("p.quiet", content);

/** A sentence of the daemon's, which has its commands in backquotes. */
export function sentence(/** @type {string} */ text) {
  return `${text}.`.split("`").map((part, at) => (at % 2 ? element("code", part) : part));
}

export function bytes(/** @type {number} */ count) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return power ? `${(count / 1024 ** power).toFixed(1)}\u00a0${" KMGTP"[power]}iB` : `${count}\u00a0B`;
}

export const counted = (/** @type {number} */ count, /** @type {string} */ noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export const percent = (/** @type {number} */ part, /** @type {number} */ whole) =>
  `${Math.floor((100 * part) / (whole || 1))}%`;

export const time = (/** @type {number} */ seconds) =>
  new Date(1000 * seconds).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

export function duration(/** @type {number} */ seconds) {
  const units = [[86400, "days"], [3600, "hours"], [60, "min"]];
  const [length, unit] = units.find(([it]) => seconds >= 3 * it) ?? [1, "s"];
  return `${Math.ceil(seconds / length)}\u00a0${unit}`;
}

export const milliseconds = (/** @type {number?} */ seconds) =>
  seconds == null ? "–" : `${(1000 * seconds).toFixed(seconds < 0.01 ? 1 : 0)}\u00a0ms`;

/** A solid part and a striped one. The figures always stand beside it in words. */
export function bar(/** @type {number} */ whole, /** @type {number} */ solid, striped = 0) {
  const part = (kind, size) => {
    const node = element(`i.${kind}`);
    node.style.width = `${((100 * size) / (whole || 1)).toFixed(1)}%`;
    return node;
  };
  return element("div.bar", part("solid", solid), part("striped", striped));
}

export const key = (/** @type {string} */ kind, /** @type {Content} */ words) =>
  element("span.key", element(`i.${kind}`), words);

export const table = (/** @type {Content[]} */ headings, /** @type {Node[]} */ rows) =>
  element("table", element("thead", element("tr", headings.map((it) => element("th", it)))), element("tbody", rows));

/** Lines by their class. Their points are seconds ago, and a value. */
export function chart(/** @type {Record<string, number[][]>} */ lines, /** @type {number} */ top) {
  const create = (tag, attributes) => {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
    return node;
  };
  const { width, height } = CHART;
  const oldest = Math.max(60, ...Object.values(lines).flat().map(([ago]) => ago));
  const seconds = 60 * Math.ceil((oldest - 1) / 60);
  const place = ([ago, value]) => [width * (1 - ago / seconds), (height - 2) * (1 - value / (top || 1)) + 1];
  const picture = create("svg", { viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none", "aria-hidden": true });
  for (const [kind, points] of Object.entries(lines)) {
    picture.append(create("polyline", { class: kind, points: points.map(place).join(" ") }));
  }
  return [picture, element("p.axis.quiet", [`${seconds / 60} min ago`, `peak ${bytes(top)}/s`, "now"].map((it) => element("span", it)))];
}
