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
  const fresh = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  fresh.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old.cloneNode().isEqualNode(node.cloneNode())) show(old, ...node.childNodes);
    else {
      const hadFocus = old === document.activeElement;
      old.replaceWith(node);
      if (hadFocus) node.focus();
    }
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

/** Escapes characters that are invisible, and those that change the direction of text and could break out of a `bdi`. */
export const visible = (text) =>
  text.replace(/^ | $|(?! )[\p{C}\p{Z}]/gu, (it) => `\\u{${it.codePointAt(0).toString(16)}}`);

/** Somebody else's text, whose direction must not spill onto what follows. */
export const name = (text) => element("bdi", text && visible(text));

export const badge = (text, tone = "plain") => element(`span.badge.${tone}`, text);

/** A link to a call, or to one of its members. */
export function link(call, leg) {
  const fragment = new URLSearchParams(leg === undefined ? { call } : { call, leg });
  return element("a", { href: `#${fragment}` }, name(leg ?? call));
}

export const section = (title, ...children) => element("section", element("h2", title), children);

/** `columns` maps each heading to the function that makes its cell. A heading that starts with # marks a column of numbers. */
export function table(columns, items) {
  const cells = (tag, content) =>
    Object.entries(columns).map(([heading, make]) =>
      element(heading.startsWith("#") ? `${tag}.number` : tag, content(heading.replace(/^#/, ""), make)),
    );
  const rows = items.map((item) => element("tr", cells("td", (_, make) => make(item))));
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
