// Keeps the table and the plot current. What comes from the agent is only ever set as text.

import { HEALTHS, readHistory, readTests } from "./agent.js";
import { formatDelay, plot } from "./plot.js";

const LEAST_PAUSE = 5000;
/** More rows make a browser slow. The filter reaches the rest. */
const MAX_ROWS = 1000;

const byId = (id) => document.getElementById(id);

/** @type {import("./agent.js").Test[]} */
let tests = [];

/** The test that the address names, or else the worst. */
function chosen() {
  return tests.find((test) => location.hash === `#${encodeURIComponent(test.name)}`) ?? tests[0];
}

/** @param {import("./agent.js").Test} test @returns {string} */
function searchText({ name, health, description, labels, source = "", target = "" }) {
  return [name, health, description, ...labels, source, target].join(" ").toLowerCase();
}

function showTable() {
  const wanted = byId("search").value.trim().toLowerCase();
  const matching = tests.filter((test) => searchText(test).includes(wanted));
  const counts = HEALTHS.map((name) => [tests.filter((test) => test.health === name).length, name]);
  const tally = counts.filter(([count]) => count > 0).map((pair) => pair.join(" "));
  const alarmed = tests.filter((test) => test.alarms.length > 0).length;
  const shown = Math.min(matching.length, MAX_ROWS);
  const parts = [tally.join(", "), alarmed > 0 && `${alarmed} above a threshold`, shown < tests.length && `${shown} shown`];
  byId("summary").textContent =
    tests.length === 0
      ? "There are no tests, or none that you may see."
      : `${tests.length} ${tests.length === 1 ? "test" : "tests"}: ${parts.filter(Boolean).join("; ")}`;
  byId("tests").hidden = tests.length === 0;
  const [current, focused] = [chosen(), document.activeElement?.hash];
  byId("tests").tBodies[0].replaceChildren(...matching.slice(0, shown).map((test) => row(test, test === current)));
  [...document.links].find((link) => link.hash === focused)?.focus({ preventScroll: true });
}

/** @param {import("./agent.js").Test} test @param {boolean} isChosen @returns {HTMLTableRowElement} */
function row(test, isChosen) {
  const line = document.createElement("tr");
  line.className = `${test.health}${isChosen ? " chosen" : ""}`;
  const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
  const cell = (content, className = "", detail = "") =>
    Object.assign(line.insertCell(), { className }).append(
      content,
      ...(detail ? [element("small", { textContent: detail })] : []),
    );
  const percent = (loss) => (loss === undefined ? "–" : `${loss} %`);
  const alarms = test.alarms.length > 0 && test.health !== "degraded" ? `alarm: ${test.alarms.join(", ")}` : "";
  cell(test.health, "", [test.reason, alarms].filter(Boolean).join("; "));
  const link = element("a", { textContent: test.name, href: `#${encodeURIComponent(test.name)}` });
  cell(link, "", [test.description, ...test.labels].filter(Boolean).join(" · "));
  const origin = [
    test.source && `from ${test.source}`,
    test.memberLink && `on ${test.memberLink}`,
    test.instance && `in ${test.instance}`,
    test.dscp !== undefined && `DSCP ${test.dscp}`,
  ];
  cell(test.target ?? "–", "", origin.filter(Boolean).join(", "));
  cell(percent(test.loss), "figure");
  [test.min, test.mean, test.max, test.variation].forEach((delay) => cell(formatDelay(delay), "figure"));
  for (const { mean, loss } of [test.forward, test.backward]) {
    cell(formatDelay(mean), "figure", loss === undefined ? "" : `${percent(loss)} lost`);
  }
  cell(test.end ? new Date(test.end).toLocaleString() : "–");
  return line;
}

async function showPlot() {
  const test = chosen();
  const intervals = test ? await readHistory(test) : [];
  if (test?.name !== chosen()?.name) return;
  byId("detail").hidden = !test;
  byId("title").textContent = test?.name ?? "";
  byId("plot").replaceChildren(...(intervals.length > 0 ? [plot(intervals)] : []));
  const percents = intervals.findLast((each) => each.mean !== undefined)?.percentiles.map(({ percent }) => `${percent}%`);
  const direction = intervals.some((each) => each.isOneWay) ? "forward" : "round-trip";
  const bands = percents ? `Bands reach from the least ${direction} delay to ${[...percents, "the greatest"].join(", ")}; the line is the mean. ` : "";
  byId("legend").textContent = intervals.length > 0 ? `${bands}Red marks are loss.` : "No interval has closed yet.";
}

/** @param {() => Promise<void>} work */
async function reporting(work) {
  try {
    await work();
    byId("trouble").hidden = true;
  } catch (error) {
    byId("trouble").textContent = `The agent cannot be read, so these figures are not current: ${error.message}`;
    byId("trouble").hidden = false;
  }
}

async function refresh() {
  const start = performance.now();
  await reporting(async () => {
    tests = await readTests();
    showTable();
    await showPlot();
  });
  // The agent spends at most a tenth of its time on an open page, and none on a hidden one.
  setTimeout(() => requestAnimationFrame(refresh), Math.max(LEAST_PAUSE, 9 * (performance.now() - start)));
}

byId("search").addEventListener("input", showTable);
addEventListener("hashchange", () => {
  showTable();
  reporting(showPlot);
});
refresh();
