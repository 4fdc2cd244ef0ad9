// The view of one test.

import { readReportDocument, readStatus, testKey } from "./agent.js";
import { alarmTable, missingListNote } from "./alarms.js";
import { Feed, send } from "./connection.js";
import { element, note, problem, section } from "./dom.js";
import { badge, count, counted, durationText, time } from "./format.js";
import { RANGES, readHistory } from "./history.js";
import { plots, pointAt } from "./plot.js";
import { directionTable, facts, reportTables } from "./report.js";
import { link } from "./route.js";
import { traces } from "./trace.js";

/**
 * @typedef {import("./agent.js").Test} Test
 * @typedef {import("./dom.js").Child} Child
 * @typedef {import("./route.js").Route} Route
 */

/** Of the agent's time, for each of the two feeds. */
const SHARE = 1 / 60;
/** By how many points each key moves the cursor of the plots. */
const KEYS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -Infinity, End: Infinity };

/** @implements {import("./main.js").View} */
export class Detail {
  /** @type {string} */
  key;
  #test;
  #back;
  #onChange;
  #status;
  /** @type {Feed<import("./history.js").History>} */
  #history;
  /** @type {string | undefined} */
  #range;
  /** The start of the point under the cursor, which otherwise follows the latest. @type {number | undefined} */
  #cursorAt;
  #downloadProblem = "";

  /** @param {import("./agent.js").TestKey} test @param {string} back the list's address @param {() => void} onChange */
  constructor(test, back, onChange) {
    [this.key, this.#test, this.#back, this.#onChange] = [testKey(test), test, back, onChange];
    this.#status = new Feed((send) => readStatus(send, test), SHARE, onChange);
  }

  /** @param {Route} route */
  feeds({ query }) {
    const range = RANGES.has(query.get("range")) ? query.get("range") : undefined;
    if (!this.#history || range !== this.#range) {
      this.#history = new Feed((send) => readHistory(send, this.#test, range), SHARE, this.#onChange);
      [this.#range, this.#cursorAt] = [range, undefined];
    }
    return [this.#status, this.#history];
  }

  title() {
    const test = this.#status.value?.tests[0];
    return test ? `${test.name}: ${test.health}` : this.key;
  }

  /** @param {Event} event */
  handle(event) {
    if (event.type === "click" && event.target.id === "download") return void this.#download();
    const [panel, history] = [event.target.closest("svg"), this.#history.value];
    if (!panel || !history?.points.length) return;
    const { points } = history;
    let chosen = this.#cursor;
    if (event.type.startsWith("pointer")) {
      chosen = pointAt(history, panel, event.clientX);
    } else if (event.key in KEYS && !event.altKey) {
      event.preventDefault();
      chosen = points[Math.min(points.length - 1, Math.max(0, points.indexOf(chosen) + KEYS[event.key]))];
    }
    if (chosen === this.#cursor) return;
    this.#cursorAt = chosen === points.at(-1) ? undefined : chosen.start;
    this.#onChange();
  }

  /** @param {Route} route @param {number} now @returns {Child} */
  render(route, now) {
    const status = this.#status.value;
    const test = status?.tests[0];
    const top = [element("p", {}, element("a", { href: this.#back }, "← All tests")), element("h1", {}, test?.name ?? this.key)];
    if (!status) return [top, !this.#status.error && note("Reading the test…")];
    if (!test) return [top, problem("There is no such test. It may have been deleted, or you may not read it.")];
    return [
      top,
      summary(test, now),
      section("alarms", counted(test.alarms.length, "standing alarm"), missingListNote(status), test.alarms.length > 0 && alarmTable(test.alarms, now)),
      section("history", "History", this.#rangeLinks(route), this.#plots(test)),
      section("latest", "Latest interval", latest(test)),
      this.#report(),
      section("trace", "Latest trace", traces(test)),
    ];
  }

  get #cursor() {
    const { points } = this.#history.value;
    return points.find(({ shownUntil }) => shownUntil > this.#cursorAt) ?? points.at(-1);
  }

  /** @param {Route} route @returns {Element} */
  #rangeLinks(route) {
    const shown = this.#range ?? this.#history.value?.range;
    const choice = ([range, { title }]) => element("a", { href: link(route, { range }), "aria-current": range === shown && "true" }, title);
    return element("nav", { class: "ranges", "aria-label": "Range" }, [...RANGES].map(choice));
  }

  /** @param {Test} test @returns {Child} */
  #plots(test) {
    const { value: history, error, isOverdue } = this.#history;
    const cause = error?.message ?? (isOverdue && "The agent is slow to give the history");
    if (!history) return error ? problem(`${cause}.`) : note("Reading the history…");
    const problems = [...history.problems, ...(cause ? [`${cause}. The plots and the report are not current.`] : [])];
    const width = document.querySelector("main").clientWidth;
    return [problems.map(problem), history.start !== undefined && plots(history, test.alarm ?? [], width, this.#cursor)];
  }

  /** @returns {Child} */
  #report() {
    const report = this.#history.value?.report;
    if (!report) return undefined;
    const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
    return section(
      "report",
      "Report",
      note("From ", time(report.from), " to ", time(report.to), `. Times on this page are in the zone ${zone}.`),
      element("button", { id: "download", type: "button" }, "Download the report"),
      element("p", { class: "problem", role: "alert" }, this.#downloadProblem),
      reportTables(report),
    );
  }

  async #download() {
    const { period } = RANGES.get(this.#history.value.range);
    try {
      const url = URL.createObjectURL(new Blob([await readReportDocument(send, this.#test, { period })], { type: "text/html" }));
      element("a", { href: url, download: `report-${this.key.replace(/[^\w.-]+/g, "-")}.html` }).click();
      setTimeout(() => URL.revokeObjectURL(url), 60_000);
      this.#downloadProblem = "";
    } catch (error) {
      this.#downloadProblem = `The report cannot be made: ${error.message}.`;
    }
    this.#onChange();
  }
}

/** @param {Test} test @param {number} now @returns {Element} */
function summary(test, now) {
  const lasting = test.since && [` for ${durationText(now - Date.parse(test.since))}, since `, time(test.since)];
  const labels = test.labels.map((label) => element("a", { class: "label", href: link({}, { label }) }, label));
  return element(
    "div",
    { id: "summary" },
    element("p", { class: "health" }, badge(test.health), lasting),
    test.reason && element("p", { id: "reason" }, test.reason),
    facts({
      Test: test.key,
      Status: test.status,
      Source: test.source,
      Target: test.target,
      DSCP: test.dscp?.toString(),
      "Network instance": test["network-instance"],
      "Member link": test["member-link"],
      Labels: labels.length > 0 && labels,
    }),
  );
}

/** @param {Test} test @returns {Child} */
function latest({ latest }) {
  if (!latest?.["end-time"]) return note("No interval has closed yet.");
  if (latest["sent-packets"] === undefined) {
    return note("The last one ended at ", time(latest["end-time"]), ". Its figures no longer hold, so only the history has them.");
  }
  return [
    note("It ended at ", time(latest["end-time"]), ", and ", count(latest["sent-packets"]), " packets were sent in it."),
    latest.doubt && problem(`In doubt: ${latest.doubt}.`),
    directionTable(latest),
  ];
}
