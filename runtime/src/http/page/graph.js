// The pipeline's graph: a box for each node, in layers, with lines drawn once they are laid out.

import { byId, clock, count, html, svg, whole } from "./dom.js";

function box(node) {
  const { plugin } = node;
  const note = node.role === "sink" ? node.note.split(" (")[0] : node.note;
  const share = node.busy < 0.01 ? "<1" : Math.round(node.busy * 100);
  const trouble = [node.errors && `${whole(node.errors)} failed`, node.late && `${whole(node.late)} late`].filter(Boolean);
  return html(
    "div",
    { class: "node" },
    html("span", { class: "kind" }, node.role === "step" ? node.kind : `${node.kind} ${node.role}`),
    html("b", { title: node.id }, node.id),
    plugin && html("small", { title: `${plugin.name} ${plugin.hash}` }, html("code", {}, plugin.hash.slice(0, 7)), ` ${plugin.name.split("/").at(-1)}`),
    note && html("small", { title: node.note }, note),
    node.watermark != null && html("small", {}, `watermark ${clock(node.watermark)}`),
    html("span", { class: "rate" }, `${count(node.rate)}/s`, html("small", { title: "Time spent here, as a share of one core" }, `${share}% busy`)),
    html("div", { class: "meter" }, html("i", { style: { width: `${Math.min(100, node.busy * 100)}%` } })),
    trouble.length > 0 && html("span", { class: "trouble" }, trouble.join(", ")),
  );
}

function line(from, to, isUpright) {
  const middle = (box) => [box.offsetLeft + box.offsetWidth / 2, box.offsetTop + box.offsetHeight / 2];
  const [[x1, y1], [x2, y2]] = [middle(from), middle(to)];
  if (isUpright) {
    const [start, end] = [from.offsetTop + from.offsetHeight, to.offsetTop];
    return `M${x1},${start}C${x1},${(start + end) / 2} ${x2},${(start + end) / 2} ${x2},${end}`;
  }
  const [start, end] = [from.offsetLeft + from.offsetWidth, to.offsetLeft];
  return `M${start},${y1}C${(start + end) / 2},${y1} ${(start + end) / 2},${y2} ${end},${y2}`;
}

// Nodes come with every input before its readers.
export function graph(nodes) {
  const [root, senders, layers] = [byId("graph"), new Map(), []];
  const placed = nodes.map((node) => {
    const inputs = node.from.map((id) => senders.get(id));
    const own = { node, inputs, box: box(node), depth: Math.max(-1, ...inputs.map(({ depth }) => depth)) + 1 };
    if (node.role !== "sink") senders.set(node.id, own);
    (layers[own.depth] ??= []).push(own.box);
    return own;
  });
  const lines = svg("svg", { "aria-hidden": true });
  const scrolled = root.scrollLeft;
  root.replaceChildren(lines, ...layers.map((boxes) => html("div", { class: "layer" }, boxes)));
  root.scrollLeft = scrolled;
  const isUpright = getComputedStyle(root).flexDirection === "column";
  Object.assign(lines.style, { width: `${root.scrollWidth}px`, height: `${root.clientHeight}px` });
  for (const { node, inputs, box } of placed) {
    const kind = (input) => (node.takes_dead_letters ? "letters" : input.node.rate > 0 ? "flowing" : null);
    lines.append(...inputs.map((input) => svg("path", { class: kind(input), d: line(input.box, box, isUpright) })));
  }
}
