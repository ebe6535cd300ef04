// Builds elements and formats figures. Text only ever becomes a text node, so a record that holds
// markup stays text.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(element.style, value);
    else if (value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

// Leaves an element alone if nothing in it changes, or if the user has selected some of its text.
export function show(id, ...children) {
  const [element, next, selection] = [byId(id), html("div", {}, children), getSelection()];
  const isSelected = !selection.isCollapsed && element.contains(selection.anchorNode);
  if (!isSelected && next.innerHTML !== element.innerHTML) element.replaceChildren(...next.childNodes);
}

export const empty = (text) => html("p", { class: "empty" }, text);

// Each column is [heading, class, cell of a row].
export function table(rows, columns, otherwise) {
  if (!rows.length) return empty(otherwise);
  const head = columns.map(([heading, kind]) => html("th", { class: kind === "number" ? kind : null }, heading));
  const line = (row) => html("tr", {}, columns.map(([, kind, cell]) => html("td", { class: kind }, cell(row))));
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, rows.map(line)));
}

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (number) => compact.format(number < 10 ? Math.round(number * 10) / 10 : Math.round(number));

export const whole = (number) => number.toLocaleString("en");

export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

export function duration(ms) {
  if (ms < 1000) return `${count(ms)} ms`;
  return ms < 120_000 ? `${count(ms / 1000)} s` : `${count(ms / 60_000)} min`;
}

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  const scaled = bytes / 1024 ** power;
  return `${scaled < 10 && power ? scaled.toFixed(1) : Math.round(scaled)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
