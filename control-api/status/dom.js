// Builds elements and formats text. A string only ever becomes a text node, so no id can be taken for markup.

/** `element("td.number", {title: "…"}, …children)`. Children may be nested, and null or false ones are left out. */
export function element(kind, ...children) {
  const [tag, ...classes] = kind.split(".");
  const made = document.createElement(tag);
  if (classes.length > 0) made.className = classes.join(" ");
  if (children[0]?.constructor === Object) {
    for (const [name, value] of Object.entries(children.shift())) {
      if (value !== null) made.setAttribute(name, value);
    }
  }
  made.append(...present(children));
  return made;
}

const present = (children) => children.flat(Infinity).filter((child) => (child ?? false) !== false);

/** Gives `parent` these children, and keeps the nodes that it can, so that a refresh takes neither focus nor selection. */
export function show(parent, ...children) {
  const focused = parent.contains(document.activeElement) && document.activeElement;
  update(parent, present(children).map((child) => (child instanceof Node ? child : new Text(child))));
  if (!focused || focused.isConnected) return;
  // If the link is gone, the focus stays in this part of the page, but not on a link that Enter would follow.
  const same = [...parent.querySelectorAll("a")].find((other) => other.href === focused.href);
  if (!same && !parent.hasAttribute("tabindex")) parent.tabIndex = -1;
  (same ?? parent).focus({ preventScroll: true });
}

/** A node with a `data-key` stands for one item, and is never used for another. */
function update(parent, fresh) {
  const key = (node) => node.dataset?.key;
  const keys = new Set(fresh.map(key));
  for (const old of [...parent.children]) if (key(old) !== undefined && !keys.has(key(old))) old.remove();
  fresh.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old || key(old) !== key(node)) parent.insertBefore(node, old ?? null);
    else if (old.isEqualNode(node)) return;
    else if (old.cloneNode().isEqualNode(node.cloneNode())) update(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

// These are the places where a script needs an invisible character, and a reader sees its effect. `ctl` has the same
// rules, and explains them, in `escapes.rs`.
const EAST_ASIAN = "\u3001-\u30ff\u3400-\u9fff\uac00-\ud7a3\uf900-\ufaff\uff01-\uff9f\u{20000}-\u{323af}";
const VIRAMA = "\u094d\u09cd\u0a4d\u0acd\u0b4d\u0bcd\u0c4d\u0ccd\u0d4d\u0dca";
const JOINS_NEXT =
  "\u0626\u0628\u062a-\u062e\u0633-\u063f\u0641-\u0647\u0649\u064a\u0678-\u0687\u069a-\u06bf\u06c1\u06c2\u06cc\u06ce\u06d0\u06d1";
const JOINS_PREVIOUS = "\u0622-\u063f\u0641-\u064a\u0671-\u0673\u0675-\u06d3\u06d5";
const SPELLING = [
  `(?<=[${EAST_ASIAN}])\u3000[${EAST_ASIAN}A-Za-z0-9]`,
  `(?<=[A-Za-z0-9])\u3000[${EAST_ASIAN}]`,
  `(?<=[${VIRAMA}])[\u200c\u200d]`,
  `(?<=[${JOINS_NEXT}])(?:\u200c[${JOINS_PREVIOUS}]|\u200d(?:[ .]|$))`,
];
const DECEPTIVE = new RegExp(String.raw`^ | $|(?! |${SPELLING.join("|")})[\p{C}\p{Z}]`, "gu");

/** Escapes characters that are invisible, and those that change the direction of text and could break out of a `bdi`. */
export const visible = (text) => text.replace(DECEPTIVE, (it) => `\\u{${it.codePointAt(0).toString(16)}}`);

/** Somebody else's text, whose direction must not spill onto what follows. */
export const name = (text) => element("bdi", text && visible(text));

export const badge = (text, tone = "plain") => element(`span.badge.${tone}`, text);

/** A link to a call, or to one of its members. It shows the `user` if one is given, and else the id. */
export function link(call, leg, user) {
  const fragment = new URLSearchParams(leg === undefined ? { call } : { call, leg });
  return element("a", { href: `#${fragment}`, title: user ? visible(leg) : null }, name(user || (leg ?? call)));
}

export const section = (title, ...children) => element("section", element("h2", title), children);

/**
 * `columns` maps each heading to the function that makes its cell. A heading that starts with # marks a column of numbers.
 * Each cell carries its heading too, which a narrow screen shows in place of the table's head.
 */
export function table(columns, items) {
  const cells = (tag, content) =>
    Object.entries(columns).map(([marked, make]) => {
      const heading = marked.replace(/^#/, "");
      return element(marked === heading ? tag : `${tag}.number`, { "data-heading": heading }, content(heading, make));
    });
  const key = ({ call, id }) => (id === undefined ? null : JSON.stringify([call, id]));
  const rows = items.map((item) => element("tr", { "data-key": key(item) }, cells("td", (_, make) => make(item))));
  const head = element("thead", element("tr", cells("th", (heading) => heading)));
  return element("div.scroll", element("table", head, element("tbody", rows)));
}

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export const number = (value) => whole.format(value);

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export const words = (identifier) => identifier.replaceAll("_", " ");

export const micros = (us) => (us < 10_000 ? `${number(us)} µs` : `${number(us / 1000)} ms`);

export function ago(ms) {
  if (ms === null) return "never";
  if (ms < 1000) return "just now";
  const [size, unit] = [[86_400, "d"], [3600, "h"], [60, "min"]].find(([size]) => ms >= 2000 * size) ?? [1, "s"];
  return `${Math.floor(ms / 1000 / size)} ${unit} ago`;
}
