// Three charts of the latest ticks. Pointing at one reads out all three at that time.

import {
  $, BLUE, GREY, INK, ORANGE, RED, RULE, extent, figure, gridLines, html, power, price,
} from "./common.js";

const LEFT = 54, RIGHT = 6, TOP = 6, BOTTOM = 17;
const LEAST_TICKS = 60;
const TIME_STEPS_S = [1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 86400];

const CHARTS = {
  voltage: {
    title: "Voltage, pu", show: (v) => figure(v, 3), least: 0.02, band: ["v_min_pu", "v_max_pu"],
    lines: [["v_max_pu", "highest", BLUE], ["v_min_pu", "lowest", GREY]],
  },
  export: {
    title: "Export against the bid, kW", show: power, least: 2, band: ["reference_kw", "export_kw"],
    lines: [["export_kw", "export", BLUE], ["reference_kw", "bid", INK]],
  },
  incentives: {
    title: "Incentives, per MWh", show: price, least: 0.1, band: ["alpha_min", "alpha_max"],
    lines: [
      ["alpha_max", "highest α", BLUE], ["alpha_min", "lowest α", GREY],
      ["balancing_price", "balancing", ORANGE],
    ],
  },
};

let shown, pointer = null; // the pointer's distance from the charts' left edge

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/** The ticks since the date last stepped back, and no earlier than the chart is long. */
function recent(ts, tick_s) {
  let first = ts.length - 1;
  const oldest = ts[first] - 2 * Math.max(ts.length, LEAST_TICKS) * tick_s;
  while (first > 0 && ts[first - 1] < ts[first] && ts[first - 1] > oldest) first--;
  return Array.from({ length: ts.length - first }, (_, i) => first + i);
}

/** Runs of ticks in which these values are known. A line is not drawn across a gap. */
function runs(keys) {
  const { trends, ticks, tick_s } = shown, found = [];
  for (const i of ticks.filter((each) => keys.every((key) => trends[key][each] != null))) {
    const last = found.at(-1)?.at(-1);
    if (trends.ts[i] - trends.ts[last] < 1.5 * tick_s) found.at(-1).push(i);
    else found.push([i]);
  }
  return found;
}

function axes(x, y, [start, end], [low, high], width, height) {
  const parts = [], { values, decimals } = gridLines(low, high, height / 24);
  for (const value of values) {
    parts.push(
      svg("path", { d: `M${LEFT},${y(value)}H${width - RIGHT}`, stroke: value ? RULE : "#b9c1ca" }),
      svg("text", { x: LEFT - 5, y: y(value) + 4, "text-anchor": "end" }, figure(value, decimals)));
  }
  const step = TIME_STEPS_S.find((s) => ((end - start) / s) * 70 < width) ?? end - start;
  const label = step < 60 ? shown.clock.second : shown.clock.minute;
  for (let ts = Math.ceil(start / step) * step; x(ts) < width - 24; ts += step) {
    parts.push(
      svg("path", { d: `M${x(ts)},${TOP}V${height - BOTTOM}`, stroke: RULE }),
      svg("text", { x: x(ts), y: height - 3, "text-anchor": "middle" }, label(ts)));
  }
  return parts;
}

const key = (colour, text, value) => {
  const swatch = html("i");
  swatch.style.background = colour;
  return html("span", { className: "key" }, swatch, `${text} `, html("b", {}, value));
};

function draw(id, { title, show, least, band, lines }) {
  const { trends, ticks, limits, tick_s, clock } = shown, picture = $(`#${id} svg`);
  const { width, height } = picture.getBoundingClientRect();
  if (!width) return;
  const marks = { voltage: [limits.low, limits.high], incentives: [0] }[id] ?? [];
  let [low, high] = extent([...marks, ...lines.flatMap(([k]) => ticks.map((i) => trends[k][i]))]);
  if (low > high) low = high = 0;
  const margin = Math.max(0.08 * (high - low), (least - high + low) / 2);
  [low, high] = [low - margin, high + margin];
  const end = trends.ts.at(-1), start = Math.min(trends.ts[ticks[0]], end - LEAST_TICKS * tick_s);
  const x = (ts) => LEFT + ((ts - start) / (end - start)) * (width - LEFT - RIGHT);
  const y = (value) => TOP + ((high - value) / (high - low)) * (height - TOP - BOTTOM);
  const points = (run, k) => run.map((i) => `${x(trends.ts[i])},${y(trends[k][i])}`).join(" ");
  const away = (i) => Math.abs(x(trends.ts[i]) - (pointer ?? width));
  const at = ticks.reduce((best, i) => (away(i) < away(best) ? i : best));

  const parts = axes(x, y, [start, end], [low, high], width, height);
  for (const run of runs(band)) {
    const outline = `${points(run, band[0])} ${points(run.toReversed(), band[1])}`;
    parts.push(svg("polygon", { points: outline, fill: BLUE, opacity: 0.12 }));
  }
  for (const limit of id === "voltage" ? marks : []) {
    const d = `M${LEFT},${y(limit)}H${width - RIGHT}`;
    parts.push(svg("path", { d, stroke: RED, "stroke-dasharray": "5 3" }));
  }
  for (const [k, , stroke] of lines.toReversed()) {
    const style = { class: k, fill: "none", stroke, "stroke-width": 1.5, "stroke-linejoin": "round" };
    parts.push(...runs([k]).map((run) => svg("polyline", { points: points(run, k), ...style })));
  }
  if (pointer != null) {
    parts.push(svg("path", { d: `M${x(trends.ts[at])},${TOP}V${height - BOTTOM}`, stroke: INK }));
  }
  picture.replaceChildren(...parts);

  const keys = lines.map(([k, text, colour]) => key(colour, text, show(trends[k][at])));
  if (id === "voltage") keys.push(key(RED, limits.uniform ? "limits" : "tightest limits", ""));
  const when = pointer == null ? "" : `at ${clock.second(trends.ts[at])}`;
  $(`#${id} .bar`).replaceChildren(
    html("h2", {}, title), html("span", { className: "legend" }, when, ...keys));
}

function drawAll() {
  if (shown) for (const [id, chart] of Object.entries(CHARTS)) draw(id, chart);
}

export function showTrends({ trends, limits }, clock, tick_s) {
  shown = { trends, limits, clock, tick_s, ticks: recent(trends.ts, tick_s) };
  drawAll();
}

for (const [id, { title }] of Object.entries(CHARTS)) {
  const picture = svg("svg", { role: "img", "aria-label": title });
  const point = (place) => { pointer = place; drawAll(); };
  picture.onpointermove = (event) => point(event.clientX - picture.getBoundingClientRect().left);
  picture.onpointerleave = () => point(null);
  $(`#${id}`).append(html("div", { className: "bar" }), picture);
}
addEventListener("resize", drawAll);
