// Draws a test's history, with a panel for each direction.
//
// Each point is a step as wide as it lasted. Nothing is drawn across a gap, since nothing was measured there.

import { element, note } from "./dom.js";
import { countText, delayText, percentText, timeText } from "./format.js";
import { stretch } from "./history.js";

/**
 * @typedef {import("./history.js").History} History
 * @typedef {import("./history.js").Point} Point
 * @typedef {{kind: string, figure: (figures: object) => string | undefined}} Line
 */

export const DIRECTIONS = new Map([["two-way", "Round trip"], ["forward", "Forward"], ["backward", "Backward"]]);

/** In pixels. `LEFT` is for the labels of values, and `TOP` for the title of each chart. */
const [LEFT, TOP, BOTTOM, GAP, LEAST_PANEL] = [58, 30, 22, 24, 440];
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 7200, 14400].map((minutes) => minutes * 60_000);
const DAY = 86_400_000;
/** Of outages and of unmeasured stretches. */
const MAX_LISTED = 1000;

const p99 = (figures) => figures.percentile?.find(({ percent }) => Number(percent) === 99)?.delay;
const leaf = (name) => (figures) => figures[name];
/** A line along the floor tells no loss from no figure. */
const noLoss = (figures) => (Number(figures["loss-ratio"]) === 0 ? 0 : undefined);

/** By the metric of their thresholds. */
const CHARTS = [
  { metric: "delay", title: "Delay", height: 120, text: delayText, lines: { mean: leaf("avg-delay"), p99 }, hasBand: true },
  { metric: "delay-variation", title: "Variation", height: 50, text: delayText, lines: { mean: leaf("avg-variation") }, isOptional: true },
  { metric: "loss-ratio", title: "Loss", height: 50, text: percentText, lines: { mean: noLoss }, bar: leaf("loss-ratio") },
];

/**
 * @param {History} history @param {object[]} thresholds @param {number} width in pixels
 * @param {Point} cursor the point whose figures are written out @returns {import("./dom.js").Child}
 */
export function plots(history, thresholds, width, cursor) {
  const half = Math.floor((width - GAP) / 2);
  const panels = [...DIRECTIONS.keys()].map((direction) => {
    const own = thresholds.filter((threshold) => threshold.direction === direction);
    return panel(history, direction, own, direction === "two-way" || half < LEAST_PANEL ? width : half, cursor);
  });
  const key = (kind, text = kind) => element("span", {}, element("i", { class: kind }), text);
  const keys = [key("mean"), key("p99"), key("band", "least to greatest"), key("loss"), key("threshold")];
  return [
    element("p", { class: "legend" }, keys, key("outage"), key("maintenance"), key("unmeasured")),
    element("div", { class: "panels" }, panels),
  ];
}

/** The point at a pointer in a panel. @param {History} history @param {Element} panel @param {number} clientX */
export function pointAt({ start, end, points }, panel, clientX) {
  const { left, width } = panel.getBoundingClientRect();
  const time = start + ((clientX - left - LEFT) / (width - LEFT)) * (end - start);
  const distance = (point) => Math.max(point.shownFrom - time, time - point.shownUntil, 0);
  return points.reduce((nearest, point) => (distance(point) < distance(nearest) ? point : nearest), points[0]);
}

/**
 * Nothing for a direction that has no figures.
 * @param {History} history @param {string} direction @param {object[]} thresholds @param {number} width
 * @param {Point} [cursor] @returns {Element | false}
 */
function panel(history, direction, thresholds, width, cursor) {
  const title = DIRECTIONS.get(direction);
  const x = (time) => LEFT + Math.min(1, Math.max(0, (time - history.start) / (history.end - history.start || 1))) * (width - LEFT);
  const [shapes, missing] = [[], []];
  let bottom = 0;
  for (const chart of CHARTS) {
    const own = thresholds.filter(({ metric, raise }) => metric === chart.metric && raise !== undefined);
    const figure = chart.bar ?? chart.lines.mean;
    const points = history.points.filter((point) => figure(point[direction]) !== undefined);
    if (chart.isOptional && own.length === 0) continue;
    // With no figures at all, the round trip's loss chart still shows the outages.
    if (points.length === 0 && !(direction === "two-way" && chart.bar)) {
      missing.push(chart.title.toLowerCase());
      continue;
    }
    const frame = { x, width, top: bottom + TOP, bottom: bottom + TOP + chart.height };
    shapes.push(background(history, frame), draw(chart, points, direction, own, frame));
    bottom = frame.bottom + 4;
  }
  if (shapes.length === 0) return false;

  const reading = cursor ? describe(cursor, direction) : "No interval has closed in this range.";
  const attributes = {
    width,
    height: bottom + BOTTOM,
    tabindex: 0,
    role: "slider",
    "aria-label": `${title} over time`,
    "aria-valuemax": Math.max(0, history.points.length - 1),
    "aria-valuenow": Math.max(0, history.points.indexOf(cursor)),
    "aria-valuetext": reading,
  };
  const marker = cursor && path("cursor", `M${round((x(cursor.shownFrom) + x(cursor.shownUntil)) / 2)} ${TOP}V${bottom}`);
  return element(
    "div",
    { class: `panel ${direction}`, "data-key": direction },
    element("h3", {}, title),
    element("svg", attributes, hatching(), shapes, timeAxis(history, x, width, bottom), marker),
    element("p", { class: "reading" }, reading),
    missing.length > 0 && absence(direction, missing),
  );
}

/** @param {string} direction @param {string[]} missing @returns {Element} */
function absence(direction, missing) {
  const needs = { delay: "One-way delay needs trusted clocks at both ends.", loss: "One-way loss needs a far end that counts packets." };
  return note(`No ${missing.join(" or ")} in this range. `, direction !== "two-way" && missing.map((name) => needs[name]).join(" "));
}

/** Outages, maintenance and unmeasured time. @param {History} history @param {object} frame @returns {Element[]} */
function background({ report = {}, end }, { x, top, bottom }) {
  const [outages, windows, gaps] = [report.outage, report.maintenance, report.unmeasured].map((list = []) => list.map(stretch));
  // What a full list leaves out must not look like good time.
  const unlisted = [outages, gaps].filter((list) => list.length === MAX_LISTED).map((list) => ({ start: list.at(-1).end, end }));
  // A second's outage in a month must still show.
  const shade = (kind, list, least) => path(kind, list.map((it) => box(x(it.start), x(it.end), top, bottom, it.end - it.start >= 1000 ? least : 0)).join(""));
  return [shade("unmeasured", [...gaps, ...unlisted], 1), shade("maintenance", windows, 2), shade("outage", outages, 2)];
}

/** @param {object} chart @param {Point[]} points @param {string} direction @param {object[]} thresholds @param {object} frame */
function draw(chart, points, direction, thresholds, { x, width, top, bottom }) {
  const values = (figure) => points.map((point) => Number(figure(point[direction]) ?? 0));
  const extreme = (pick, list) => list.reduce((a, b) => pick(a, b), 0);
  const drawn = [...Object.values(chart.lines), chart.bar].filter(Boolean).flatMap(values);
  const [least, greatest] = chart.hasBand ? [values(leaf("min-delay")), values(leaf("max-delay"))] : [[], []];
  // One slow packet would flatten the rest, so the band may run off the top.
  const bandTop = Math.min(extreme(Math.max, greatest), 2 * extreme(Math.max, drawn));
  const high = roundUp(extreme(Math.max, [...drawn, bandTop, ...thresholds.map(({ raise }) => 1.1 * raise)]) || 1);
  const low = -roundUp(-extreme(Math.min, drawn));
  const y = (value) => round(bottom - ((Math.min(high, Math.max(low, value)) - low) / (high - low)) * (bottom - top));

  const ticks = new Set([low, 0, high, ...(chart.hasBand && low === 0 ? [high / 2] : [])]);
  const grid = [...ticks].map((tick) => [path("grid", `M${LEFT} ${y(tick)}H${width}`), label(chart.text(tick), LEFT - 6, y(tick) + 4, "end")]);
  const column = (point, from, to) => box(x(point.shownFrom), x(point.shownUntil), to, from, 1);
  const band = chart.hasBand && points.map((point, index) => column(point, y(least[index]), y(greatest[index])));
  // One lost packet in a million must still show.
  const bars = chart.bar && values(chart.bar).map((value, index) => (value > 0 ? column(points[index], bottom, Math.min(y(value), bottom - 3)) : ""));
  const line = (figure) => {
    const own = points.filter((point) => figure(point[direction]) !== undefined);
    return own.map((point, index) => {
      const [left, isJoined] = [round(x(point.shownFrom)), index > 0 && x(point.shownFrom) - x(own[index - 1].shownUntil) < 1];
      return `${isJoined ? "L" : "M"}${left} ${y(Number(figure(point[direction])))}H${Math.max(round(x(point.shownUntil)), left + 1)}`;
    });
  };
  const limit = ({ name, raise, statistic }, index) => {
    const judged = { average: "mean ", maximum: "greatest " }[statistic] ?? (statistic ? `p${Number(statistic)} ` : "");
    const words = `${name}: ${judged}above ${chart.text(Number(raise))}`;
    const [across, anchor] = index % 2 === 0 ? [LEFT + 6, "start"] : [width - 6, "end"];
    return [path("threshold", `M${LEFT} ${y(Number(raise))}H${width}`), label(words, across, y(Number(raise)) - 4, anchor, "threshold")];
  };
  return [
    label(chart.title, 0, top - 12, "start", "title"),
    grid,
    band && path("band", band.join("")),
    bars && path("loss", bars.join("")),
    Object.entries(chart.lines).reverse().map(([kind, figure]) => path(kind, line(figure).join(""))),
    thresholds.map(limit),
  ];
}

/** @param {History} history @param {(time: number) => number} x @param {number} width @param {number} bottom */
function timeAxis({ start, end }, x, width, bottom) {
  const step = TIME_STEPS.find((step) => ((width - LEFT) * step) / (end - start) >= 64) ?? TIME_STEPS.at(-1);
  const [offset, ticks] = [new Date(end).getTimezoneOffset() * 60_000, []];
  for (let time = Math.ceil((start - offset) / step) * step + offset; x(time) < width - 18 && time < end; time += step) {
    // Noon has the right date on either side of a change to summer time.
    const words = step >= DAY ? timeText(time + DAY / 2).slice(5, 10) : timeText(time).slice(11, 16);
    ticks.push(path("grid", `M${round(x(time))} ${bottom - 4}v5`), label(words, round(x(time)), bottom + 14, "middle"));
  }
  return ticks;
}

/** @param {Point} point @param {string} direction @returns {string} */
function describe(point, direction) {
  const figures = point[direction];
  const delays = { least: figures["min-delay"], mean: figures["avg-delay"], p99: p99(figures), greatest: figures["max-delay"], variation: figures["avg-variation"] };
  const parts = Object.entries(delays).filter(([, value]) => value !== undefined).map(([name, value]) => `${name} ${delayText(Number(value))}`);
  if (figures["loss-ratio"] !== undefined) {
    parts.push(`loss ${percentText(Number(figures["loss-ratio"]))} (${countText(Number(figures["loss-count"]))} lost)`);
  }
  const [start, end] = [point.start, point.end].map(timeText);
  return `${start} to ${end.slice(0, 10) === start.slice(0, 10) ? end.slice(11) : end}: ${parts.join(", ") || "no figures"}`;
}

function hatching() {
  const attributes = { id: "hatching", width: 6, height: 6, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" };
  return element("defs", {}, element("pattern", attributes, path("grid", "M3 0V6")));
}

/** @param {string} kind @param {string} outline @returns {Element | false} */
function path(kind, outline) {
  return outline !== "" && element("path", { class: kind, d: outline });
}

/** @param {string} words @param {number} x @param {number} y @param {string} anchor @param {string} [kind] */
function label(words, x, y, anchor, kind) {
  return element("text", { x, y, "text-anchor": anchor, class: kind }, words);
}

/** @param {number} left @param {number} right @param {number} top @param {number} bottom @param {number} leastWidth */
function box(left, right, top, bottom, leastWidth) {
  const start = round(Math.min(left, right - leastWidth));
  return round(right) > start ? `M${start} ${top}H${round(right)}V${bottom}H${start}Z` : "";
}

/** The least of 1, 1.2, 1.6, 2, 3 and so on that is not below `value`. @param {number} value @returns {number} */
function roundUp(value) {
  if (value <= 0) return 0;
  const power = 10 ** Math.floor(Math.log10(value));
  return ([1, 1.2, 1.6, 2, 3, 4, 6, 8].find((factor) => factor * power >= value) ?? 10) * power;
}

/** @param {number} pixels @returns {number} */
function round(pixels) {
  return Math.round(pixels * 10) / 10;
}
