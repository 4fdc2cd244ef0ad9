// Draws a test's history: delay as bands, and loss as marks below them.
//
// Each interval is a step as wide as it lasted. Nothing is drawn across a gap, since nothing was measured there.

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BASE, LOSS_HEIGHT] = [1000, 270, 64, 992, 12, 200, 30];

/** @param {number | undefined} nanoseconds @returns {string} */
export function formatDelay(nanoseconds) {
  if (nanoseconds === undefined) return "–";
  const [scale, unit] = [[1e9, "s"], [1e6, "ms"]].find(([least]) => Math.abs(nanoseconds) >= least) ?? [1e3, "µs"];
  return `${Number((nanoseconds / scale).toPrecision(3))} ${unit}`;
}

/** @param {import("./agent.js").Interval[]} intervals at least one @returns {SVGElement} */
export function plot(intervals) {
  const [first, last] = [intervals[0].start, Math.max(...intervals.map(({ end }) => end))];
  const measured = intervals.filter(({ mean }) => mean !== undefined);
  const [least, most] = [Math.min(0, ...measured.map(({ min }) => min)), Math.max(1, ...measured.map(({ max }) => max))];
  const step = roundUp((most - least) / 4);
  const [low, high] = [Math.floor(least / step), Math.ceil(most / step)];
  const x = (time) => LEFT + ((time - first) / (last - first || 1)) * (RIGHT - LEFT);
  const y = (delay) => BASE - ((delay / step - low) / (high - low)) * (BASE - TOP);

  const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": "Delay and loss over time" });
  const label = (text, x, y, anchor) => svg.append(shape("text", { x, y, "text-anchor": anchor }, text));
  const rule = (level) => svg.append(shape("line", { class: "grid", x1: LEFT, x2: RIGHT, y1: level, y2: level }));
  for (let tick = low; tick <= high && measured.length > 0; tick++) {
    rule(y(tick * step));
    label(formatDelay(tick * step), LEFT - 8, y(tick * step) + 4, "end");
  }
  const floor = BASE + 14 + LOSS_HEIGHT;
  rule(floor);
  label("loss", LEFT - 8, floor - 8, "end");
  ["start", "middle", "middle", "middle", "end"].forEach((anchor, index) => {
    const time = new Date(first + ((last - first) * index) / 4);
    label(last - first > 864e5 ? time.toLocaleString() : time.toLocaleTimeString(), x(time), HEIGHT - 6, anchor);
  });

  const box = ({ start, end }, kind, top, bottom) =>
    shape("rect", { class: kind, x: x(start), width: Math.max(1, x(end) - x(start)), y: top, height: Math.max(1, bottom - top) });
  for (const interval of measured) {
    const tops = [interval.max, ...interval.percentiles.map(({ delay }) => delay)];
    svg.append(...tops.map((top) => box(interval, "band", y(top), y(interval.min))));
  }
  const means = measured.map(({ start, end, mean }) => `M${x(start)} ${y(mean)}H${Math.max(x(end), x(start) + 1)}`);
  svg.append(shape("path", { class: "mean", d: means.join("") }));
  for (const interval of intervals) {
    // One lost packet in a million must still show.
    const height = 4 + ((LOSS_HEIGHT - 4) * interval.lost) / interval.sent;
    if (interval.lost > 0) svg.append(box(interval, "lost", floor - height, floor));
    svg.appendChild(box(interval, "hover", TOP, floor)).append(shape("title", {}, describe(interval)));
  }
  return svg;
}

function describe({ end, sent, lost, min, mean, max, percentiles }) {
  const delays = [["min", min], ["mean", mean], ...percentiles.map(({ percent, delay }) => [`${percent}%`, delay]), ["max", max]];
  const lines = delays.map(([name, delay]) => `${name} ${formatDelay(delay)}`);
  return [`Until ${new Date(end).toLocaleString()}`, `${lost} of ${sent} lost`, ...lines].join("\n");
}

/** The least of 1, 2 or 5 times a power of ten that is not below `value`. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].find((factor) => factor * power >= value) * power;
}

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([attribute, value]) => element.setAttribute(attribute, value));
  element.textContent = text;
  return element;
}
