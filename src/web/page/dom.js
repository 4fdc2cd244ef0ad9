// Makes elements, and brings the document up to date with them. Strings are only ever set as text.

/** @typedef {Node | string | false | undefined | Child[]} Child */

const SVG_TAGS = new Set(["svg", "defs", "pattern", "path", "text"]);

/**
 * An attribute that is false or undefined is left out. `data-key` tells siblings apart in `update`.
 * @param {string} tag @param {Object<string, *>} attributes @param {...Child} children @returns {Element}
 */
export function element(tag, attributes = {}, ...children) {
  const made = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) made.setAttribute(name, value === true ? "" : value);
  }
  made.append(...children.flat(Infinity).filter(Boolean));
  return made;
}

/** A second line of a cell. @param {...Child} children @returns {Child} */
export function small(...children) {
  return children.flat().some(Boolean) && element("small", {}, children);
}

/** @param {string} id @param {Child} title @param {...Child} children @returns {Element} */
export function section(id, title, ...children) {
  const attributes = { id, "data-key": id, tabindex: -1, "aria-labelledby": `${id}-title` };
  return element("section", attributes, element("h2", { id: `${id}-title` }, title), children);
}

/** @param {...Child} children @returns {Element} */
export function note(...children) {
  return element("p", { class: "faint" }, children);
}

/** @param {string} text @returns {Element} */
export function problem(text) {
  return element("p", { class: "problem" }, text);
}

/**
 * On a narrow screen each row is a card, in which the cells repeat their headings.
 * @template T @param {T[]} entries @param {Object<string, (entry: T) => Child>} columns by heading
 * @param {{figures?: string[], key?: (entry: T) => string}} options `figures` are the headings of numbers
 * @returns {Element}
 */
export function table(entries, columns, { figures = [], key } = {}) {
  const kind = (heading) => figures.includes(heading) && "figure";
  const headings = Object.keys(columns).map((heading) => element("th", { scope: "col", class: kind(heading) }, heading));
  const cells = (entry) =>
    Object.entries(columns).map(([heading, cell]) =>
      element("td", { class: kind(heading), "data-heading": heading }, cell(entry)),
    );
  const rows = entries.map((entry) => element("tr", { "data-key": key?.(entry) }, cells(entry)));
  return element("table", {}, element("thead", {}, element("tr", {}, headings)), element("tbody", {}, rows));
}

/**
 * Gives `parent` these children. It keeps the nodes that it can, and with them the focus, the selection and what is
 * being typed.
 * @param {Element} parent @param {...Child} children
 */
export function update(parent, ...children) {
  const focusable = [];
  for (let node = document.activeElement; parent.contains(node); node = node.parentElement) {
    if (node === document.activeElement || node.hasAttribute("tabindex")) focusable.push(node);
  }
  updateChildren(parent, element("div", {}, children));
  const nearest = focusable.find((node) => node.isConnected);
  if (nearest !== document.activeElement) nearest?.focus({ preventScroll: true });
}

/** @param {Element} parent @param {Element} model */
function updateChildren(parent, model) {
  const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;
  const unused = Map.groupBy(parent.childNodes, identity);
  const children = [...model.childNodes].map((wanted) => {
    const kept = unused.get(identity(wanted))?.shift();
    if (kept) updateNode(kept, wanted);
    return kept ?? wanted;
  });
  for (const node of [...unused.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const child of children) {
    if (child === next) next = next.nextSibling;
    else parent.insertBefore(child, next);
  }
}

/** @param {Node} node @param {Node} model */
function updateNode(node, model) {
  // Most of the page is unchanged, and the browser finds that out many times sooner than a script does.
  if (node.isEqualNode(model)) return;
  if (node.nodeType === Node.TEXT_NODE) {
    node.data = model.data;
    return;
  }
  // Whether a <details> is open is up to the user.
  for (const name of node.getAttributeNames()) {
    if (name !== "open" && !model.hasAttribute(name)) node.removeAttribute(name);
  }
  const isField = node.matches("input, select");
  const value = isField ? model.value : undefined;
  // An open menu shows a choice that is not yet its value, which a refresh must not undo.
  const isChanged = isField && node.dataset.value !== model.dataset.value;
  for (const { name, value } of model.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  updateChildren(node, model);
  if (isChanged && node.value !== value) node.value = value;
}
