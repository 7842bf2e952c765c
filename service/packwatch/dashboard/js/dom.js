// Building and updating elements. Text is only ever set as text, never parsed as HTML.

export const $ = (selector, root = document) => root.querySelector(selector);

export const remPx = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  set(made, attributes);
  made.append(...children);
  return made;
}

export function shape(tag, attributes = {}, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  set(made, attributes);
  made.append(...children);
  return made;
}

/** Set the attributes that differ. Null and false remove one. */
export function set(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) node.removeAttribute(name);
    else if (node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
  }
}

export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Give `parent` a child for each item, in order. Children live on by key, so clicks and focus survive. */
export function sync(parent, items, { key, create, update }) {
  const keys = new Set(items.map(key));
  const kept = new Map();
  for (const child of [...parent.children]) {
    if (keys.has(child.itemKey)) kept.set(child.itemKey, child);
    else child.remove();
  }
  const focused = document.activeElement;
  items.forEach((item, index) => {
    const child = kept.get(key(item)) ?? Object.assign(create(item), { itemKey: key(item) });
    if (parent.children[index] !== child) parent.insertBefore(child, parent.children[index] ?? null);
    update(child, item);
  });
  if (focused !== document.activeElement && parent.contains(focused)) focused.focus({ preventScroll: true });
}

/** A row of links, each `{ label, href, current }`, of which one is the current choice. */
export function tabs(parent, choices) {
  sync(parent, choices, {
    key: (choice) => choice.key ?? choice.label,
    create: () => element("a"),
    update(link, { label, href, current }) {
      write(link, label);
      set(link, { href, "aria-current": current });
    },
  });
}
