// Building and updating elements. A string only ever becomes a text node or an attribute's value.

export const byId = (id) => document.getElementById(id);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const state = (kind, ...words) =>
  html("div", { class: `state ${kind}`, role: "status" }, words);

export const chip = (id, label, href, chosen = false) =>
  html("a", { href, "data-id": id, "aria-current": chosen && "true" }, label);

/** Give `parent` these children, keeping the nodes it has, and so the focus and any selection. */
export function show(parent, ...children) {
  const focused = document.activeElement?.dataset.id;
  patchChildren(parent, html("div", {}, children));
  // A list may have shifted under the focus.
  if (focused && document.activeElement?.dataset.id !== focused) {
    const moved = [...parent.querySelectorAll("[data-id]")].find((e) => e.dataset.id === focused);
    moved?.focus({ preventScroll: true });
  }
}

function patchChildren(parent, model) {
  const wanted = [...model.childNodes];
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else patch(old, node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function patch(old, node) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patchChildren(old, node);
}
