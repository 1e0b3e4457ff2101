// Elements are built from nodes and text, never from markup, so that a user's text stays text.

export const $ = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// A screen reader announces a live region each time that it is written.
export function say(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export const table = (rows) =>
  rows.flatMap(([name, text]) => [html("dt", {}, name), html("dd", {}, text)]);

export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export function short(number) {
  const size = Math.abs(number);
  const rounded = Number(number.toPrecision(3));
  const isPlain = size === 0 || (size >= 0.01 && size < 1e4);
  return isPlain ? String(rounded) : rounded.toExponential().replace("+", "");
}

export const pause = (milliseconds) => new Promise((done) => setTimeout(done, milliseconds));
