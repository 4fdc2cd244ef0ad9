// Keeps the table and the plot current. What comes from the agent is only ever set as text.

import { CONDITIONS, readHistory, readTests } from "./agent.js";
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

function showTable() {
  const wanted = byId("search").value.trim().toLowerCase();
  const matching = tests.filter((test) => `${test.name} ${test.reflector}`.toLowerCase().includes(wanted));
  const counts = CONDITIONS.map((name) => [tests.filter((test) => test.condition === name).length, name]);
  const tally = counts.filter(([count]) => count > 0).map((pair) => pair.join(" "));
  const shown = Math.min(matching.length, MAX_ROWS);
  byId("summary").textContent =
    tests.length === 0
      ? "There are no tests, or none that you may see."
      : `${tests.length} ${tests.length === 1 ? "test" : "tests"}: ${tally.join(", ")}${shown < tests.length ? `; ${shown} shown` : ""}`;
  byId("tests").hidden = tests.length === 0;
  const [current, focused] = [chosen(), document.activeElement?.hash];
  byId("tests").tBodies[0].replaceChildren(...matching.slice(0, shown).map((test) => row(test, test === current)));
  [...document.links].find((link) => link.hash === focused)?.focus({ preventScroll: true });
}

/** @param {import("./agent.js").Test} test @param {boolean} isChosen @returns {HTMLTableRowElement} */
function row(test, isChosen) {
  const line = document.createElement("tr");
  line.className = `${test.condition}${isChosen ? " chosen" : ""}`;
  const cell = (content, className = "") => Object.assign(line.insertCell(), { className }).append(content);
  const condition = test.why ? `${test.condition}: ${test.why}` : test.condition;
  cell(Object.assign(document.createElement("span"), { textContent: condition, title: condition }));
  cell(Object.assign(document.createElement("a"), { textContent: test.name, href: `#${encodeURIComponent(test.name)}` }));
  cell(test.reflector);
  cell(test.loss === undefined ? "–" : `${test.loss} %`, "figure");
  [test.min, test.mean, test.max, test.variation].forEach((delay) => cell(formatDelay(delay), "figure"));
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
  const bands = percents ? `Bands reach from the least round-trip delay to ${[...percents, "the greatest"].join(", ")}; the line is the mean. ` : "";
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
