// A line chart over the pipeline's samples.

import { byId, clock, empty, html, show, svg } from "./dom.js";

const HEIGHT = 140;
const [LEFT, RIGHT, TOP, BOTTOM] = [50, 6, 8, 20];

// The next round number, which has a round half.
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10].find((step) => step * unit >= value);
}

// Each series is { name, value(sample) }. `limit` draws a dashed line.
export function chart(id, samples, series, format, limit) {
  if (!series.length) return show(id, empty("Only Kafka sources have a lag."));
  if (samples.length < 2) return show(id, empty("Waiting for more batches."));
  const width = byId(id).clientWidth;
  const top = roundUp(Math.max(2, 1.1 * (limit ?? 0), ...series.flatMap(({ value }) => samples.map(value))));
  const [first, last] = [samples[0].time, samples.at(-1).time];
  const x = (time) => (LEFT + ((width - LEFT - RIGHT) * (time - first)) / (last - first || 1)).toFixed(1);
  const y = (value) => (TOP + (HEIGHT - TOP - BOTTOM) * (1 - value / top)).toFixed(1);
  const rule = (value, kind) => svg("line", { class: kind, x1: LEFT, x2: width - RIGHT, y1: y(value), y2: y(value) });
  const label = (text, x, y, anchor, dy) => svg("text", { x, y, dy, "text-anchor": anchor }, text);
  const colour = (index) => `var(--s${index % 8})`;
  const draw = ({ value }, index) => {
    const path = `M${samples.map((sample) => `${x(sample.time)},${y(value(sample))}`).join("L")}`;
    const area = series.length === 1 && svg("path", { class: "area", d: `${path}V${y(0)}H${LEFT}Z` });
    return svg("g", { style: { color: colour(index) } }, area, svg("path", { class: "line", d: path }));
  };
  const entry = ({ name, value }, index) =>
    html("span", {}, html("i", { class: "dot", style: { background: colour(index) } }), `${name} ${format(value(samples.at(-1)))}`);
  const picture = svg(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": series.map(({ name }) => name).join(", ") },
    [0, top / 2, top].map((value) => [rule(value, "grid"), label(format(value), LEFT - 6, y(value), "end", 4)]),
    limit && rule(limit, "limit"),
    series.map(draw),
    label(clock(first), LEFT, HEIGHT, "start", -4),
    label(clock(last), width - RIGHT, HEIGHT, "end", -4),
  );
  show(id, picture, html("div", { class: "legend" }, series.map(entry)));
}
