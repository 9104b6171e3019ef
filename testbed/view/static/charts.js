"use strict";
// Drawing primitives. Text only ever enters the page as text nodes, never as markup.

const COLOURS = ["#1f6fd0", "#dd6b12", "#12805c", "#a445b8", "#0e97a8", "#8a6d1d", "#d1478c", "#5a4fcf", "#6f9a16", "#8c3b2e"];
const [BLUE, ORANGE, GREEN] = COLOURS;
const colourOf = (index) => COLOURS[index % COLOURS.length];
const INK = "#17212f", GREY = "#aab5c4", RULE = "#e9edf3", RED = "#c9282d";

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child != null));
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
/** A picture that can be scaled down whole, as on paper. */
const canvas = (width, height, ...children) =>
  svg("svg", { width, height, viewBox: `0 0 ${width} ${height}`, role: "img", style: "margin:auto" }, ...children);
const label = (x, y, text, anchor = "middle") => svg("text", { x, y, "text-anchor": anchor }, text);
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
const minus = (text) => String(text).replace(/-/g, "−");
const fixed = (value, unit = "") => (value == null ? "–" : minus(value.toFixed(1)) + unit);
const percent = (share) => (share == null ? "–" : `${share ? +(100 * share).toPrecision(3) : 0}%`);
const megabits = (rate) => (rate == null ? "–" : (rate / 1e6).toFixed(rate >= 1e7 ? 1 : rate >= 1e5 ? 2 : 3));
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const row = (kind, ...cells) => html("div", { class: `row ${kind}` }, ...cells);

/** Round ticks that span [low, high], as [value, text] pairs. */
function ticks(low, high, count = 4, least = 0) {
  const rough = Math.max((high - low) / count, least);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.floor(low / step), last = Math.max(first + 1, Math.ceil(high / step));
  return Array.from({ length: last - first + 1 }, (_, index) => {
    const value = +((first + index) * step).toPrecision(10);
    return [value, minus(value)];
  });
}
const span = (marks) => [marks[0][0], marks.at(-1)[0]];
const cloudPath = (pixels) => pixels.map(([u, v]) => `M${u.toFixed(1)} ${v.toFixed(1)}h0`).join("");

/** Axes that fill a box, with methods that draw in the data's units. Points out of range stay at the edge.
 *  With `square`, a unit is as long on both axes. `xName` says what the x axis counts. */
function plot(box, { x, y, xTicks, yTicks, xName, square = false }) {
  let [left, right, top, bottom] = [36, box.clientWidth - 14, 6, box.clientHeight - (xName ? 31 : 17)];
  if (square) {
    const unit = Math.min((right - left) / (x[1] - x[0]), (bottom - top) / (y[1] - y[0]));
    const spare = (bottom - top - unit * (y[1] - y[0])) / 2;
    [right, top, bottom] = [left + unit * (x[1] - x[0]), top + spare, bottom - spare];
  }
  const px = (value) => left + (right - left) * clamp((value - x[0]) / (x[1] - x[0]), 0, 1);
  const py = (value) => bottom - (bottom - top) * clamp((value - y[0]) / (y[1] - y[0]), 0, 1);
  const root = canvas(right + 14, box.clientHeight);
  const add = (tag, attributes) => root.append(svg(tag, attributes));
  const trace = (points) => points.map(([u, v]) => `${px(u).toFixed(1)},${py(v).toFixed(1)}`).join(" ");
  const chart = {
    root,
    pixels: ([u, v]) => [px(u), py(v)],
    line: (points, stroke, style = {}) =>
      add("polyline", { points: trace(points), stroke, fill: "none", "stroke-width": 1.4, "stroke-linejoin": "round", ...style }),
    area: (points, colour) =>
      add("polygon", { points: trace([[x[0], y[0]], ...points, [x[1], y[0]]]), fill: colour, opacity: 0.12 }),
    dots(points, colour, r, style = {}) {
      for (const [u, v] of points) add("circle", { cx: px(u), cy: py(v), r, fill: colour, ...style });
    },
    /** Thousands of dots, as one element. */
    cloud: (points, stroke, size) =>
      add("path", { d: cloudPath(points.map(chart.pixels)), stroke, "stroke-width": size, "stroke-linecap": "round", opacity: 0.6 }),
    band: (upper, lower, colour) => add("polygon", { points: trace([...upper, ...lower.toReversed()]), fill: colour, stroke: colour, "stroke-width": 0.6, opacity: 0.55 }),
    text: ([u, v], text, style = {}) => root.append(fill(label(px(u), py(v) + 3.5, text), style, [])),
    upright: (u, stroke, style = {}) => chart.line([[u, y[0]], [u, y[1]]], stroke, { "stroke-width": 1, ...style }),
  };
  for (const [value, text] of xTicks.filter(([value]) => value >= x[0] && value <= x[1])) {
    chart.upright(value, RULE);
    root.append(label(px(value), bottom + 13, text));
  }
  for (const [value, text] of yTicks.filter(([value]) => value >= y[0] && value <= y[1])) {
    chart.line([[x[0], value], [x[1], value]], RULE, { "stroke-width": 1 });
    root.append(label(left - 5, py(value) + 3.5, text, "end"));
  }
  if (xName) root.append(label((left + right) / 2, bottom + 27, xName));
  box.replaceChildren(root);
  return chart;
}

/** A titled card, which takes at least `share` percent of its row. With no `height`, it is as tall as its contents. */
function panel(title, share, height) {
  const key = html("span", { class: "legend" });
  const box = html("div", { class: "list", style: height ? `height:${height}px` : "max-height:340px" });
  return {
    card: html("section", { class: "card", style: `--share:${share}`, "data-panel": title }, html("h2", {}, title, key), box),
    box,
    /** Each entry is [text, mark, colour]; the last two may be left out. */
    legend: (...entries) =>
      key.replaceChildren(...entries.map(([text, mark, colour]) =>
        html("span", {}, mark && html("i", { style: `color:${colour}` }, mark), text))),
    empty(text) {
      key.replaceChildren();
      box.replaceChildren(html("p", { class: "empty" }, text));
    },
    rows(rows, none) {
      if (rows.length) box.replaceChildren(...rows);
      else this.empty(none);
    },
  };
}
