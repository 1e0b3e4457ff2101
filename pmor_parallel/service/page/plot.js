// Line plots that are redrawn as numbers arrive. The figures of a finished job are the report's.

import { html, short, svg } from "./dom.js";

const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"];
const DASHES = ["none", "8 4", "3 4", "1 4"];
const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [440, 270, 72, 22, 10, 42];
const MOST_DECADES = 16;

const stroke = (index) => ({ stroke: COLOURS[index % 4], "stroke-dasharray": DASHES[index % 4] });

// An axis is { label, log, steps, covers }. It widens `covers`, so that a plot that is drawn
// again with the same axis holds still.
function scale(axis, values, from, to) {
  const along = (value) => (value === null ? NaN : axis.log ? Math.log10(value) : value);
  const known = [...values.map(along), ...(axis.covers ?? [])].filter(Number.isFinite);
  let high = known.reduce((a, b) => Math.max(a, b), known[0] ?? 1);
  let low = known.reduce((a, b) => Math.min(a, b), high);
  if (axis.log) low = Math.max(low, high - MOST_DECADES);
  axis.covers = [low, high];
  const steps = axis.steps ?? [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000];
  const step = steps.find((size) => (high - low) / size <= 6) ?? Math.ceil((high - low) / 6);
  low = Math.floor(low / step) * step;
  high = Math.max(Math.ceil(high / step) * step, low + step);
  const pixel = (position) => from + ((to - from) * (position - low)) / (high - low);
  const ticks = [];
  for (let at = low; at <= high; at += step) ticks.push([pixel(at), short(axis.log ? 10 ** at : at)]);
  return { ticks, place: (value) => (along(value) >= low ? pixel(along(value)) : NaN) };
}

export function plot(title, curves, xAxis, yAxis) {
  const [right, bottom] = [WIDTH - RIGHT, HEIGHT - BOTTOM];
  const x = scale(xAxis, curves.flatMap((curve) => curve.x), LEFT, right);
  const y = scale(yAxis, curves.flatMap((curve) => curve.y), bottom, TOP);
  const text = (left, top, anchor, words, more) =>
    svg("text", { x: left, y: top, "text-anchor": anchor, ...more }, words);
  const lines = curves.map((curve, index) => {
    let [path, isBroken] = ["", true];
    curve.x.forEach((value, k) => {
      const point = [x.place(value), y.place(curve.y[k])];
      const isKnown = point.every(Number.isFinite);
      const where = point.map((pixel) => pixel.toFixed(1));
      if (isKnown) path += isBroken ? `M${where}h0` : `L${where}`;
      isBroken = !isKnown;
    });
    return svg("path", { d: path, ...stroke(index) });
  });
  return svg(
    "svg",
    { class: "plot", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title },
    ...x.ticks.flatMap(([at, words]) => [
      svg("line", { x1: at, x2: at, y1: TOP, y2: bottom }),
      text(at, bottom + 17, "middle", words),
    ]),
    ...y.ticks.flatMap(([at, words]) => [
      svg("line", { x1: LEFT, x2: right, y1: at, y2: at }),
      text(LEFT - 6, at + 4, "end", words),
    ]),
    text((LEFT + right) / 2, HEIGHT - 5, "middle", xAxis.label),
    text(-(TOP + bottom) / 2, 14, "middle", yAxis.label, { transform: "rotate(-90)" }),
    ...lines,
  );
}

export function legend(names) {
  const sample = (index) =>
    svg("svg", { viewBox: "0 0 30 10", "aria-hidden": true },
      svg("path", { d: "M0 5h30", "stroke-width": 2, ...stroke(index) }));
  return html("p", { class: "legend" }, ...names.map((name, k) => html("span", {}, sample(k), name)));
}
