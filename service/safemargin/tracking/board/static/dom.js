// Builds and updates the page's elements. A string only ever becomes a text node, so nothing from a
// CDM or a user can be taken for HTML.

export const $ = (selector) => document.querySelector(selector);

// Creates an element. An empty child is skipped, so that a caller can write `condition && child`.
export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

export const small = (text, className = "") => text && element("small", className, text);
export const link = (href, text) => Object.assign(element("a", "", text), { href });

// Creates a table cell. A phone shows no headings, so it shows the label above the content.
export function cell(label, className, ...content) {
  const node = element("td", className, ...content);
  node.dataset.label = label;
  return node;
}

// Creates a list of names and values from an object, leaving out the names that have no value.
export function facts(className, values) {
  const fact = ([name, value]) => element("div", "", element("dt", "", name), element("dd", "", ...[value].flat()));
  return element("dl", className, ...Object.entries(values).filter(([, value]) => value).map(fact));
}

// Replaces a container's children, but leaves each one that has not changed in place. A refresh then
// loses no selection, click or keyboard focus, and a screen reader does not repeat itself.
export function fill(container, ...children) {
  const wanted = [...element("div", "", ...children).childNodes];
  const present = [...container.childNodes];
  const focusedHref = container.contains(document.activeElement) && document.activeElement.href;
  wanted.forEach((node, i) => {
    if (!present[i]) container.append(node);
    else if (!present[i].isEqualNode(node)) present[i].replaceWith(node);
  });
  for (const extra of present.slice(wanted.length)) extra.remove();
  if (focusedHref && !container.contains(document.activeElement)) {
    [...container.querySelectorAll("a")].find(({ href }) => href === focusedHref)?.focus({ preventScroll: true });
  }
}
