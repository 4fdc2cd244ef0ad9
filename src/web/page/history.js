// Reads what a test's plots show: its report, and the finest figures that are still kept.

import { readIntervals, readReport } from "./agent.js";
import { Refusal } from "./connection.js";

/**
 * Times are in milliseconds.
 * @typedef {{start: number, end: number}} Stretch
 * @typedef {Stretch & {shownFrom: number, shownUntil: number, "two-way": object, forward: object, backward: object}} Point
 *   an interval or a step of the report, with each direction's figures by their YANG names. A step is not shown
 *   where intervals take its place, or over unmeasured time at its edges.
 * @typedef {Stretch & {range: string, report?: object, points: Point[], problems: string[]}} History
 */

/** Ranges with `intervals` are short enough to be drawn an interval at a time. */
export const RANGES = new Map([
  ["5m", { title: "5 minutes", period: "5m", intervals: true }],
  ["hour", { title: "Hour", period: "1h", intervals: true }],
  ["day", { title: "Day", period: "24h" }],
  ["month", { title: "30 days", period: "30d", step: "hour" }],
  ["last-month", { title: "Last month", period: "last-month" }],
]);

const FIVE_MINUTES = 300_000;

/**
 * Without a `range` it is the hour, or five minutes for a test that is no older.
 * @param {import("./connection.js").Send} send @param {import("./agent.js").TestKey} test @param {string} [range]
 * @returns {Promise<History>}
 */
export async function readHistory(send, test, range) {
  if (range) return readRange(send, test, range);
  const hour = await readRange(send, test, "hour");
  const first = hour.report?.unmeasured?.map(stretch)[0];
  const isNew = first && first.start === hour.start && first.end > hour.end - FIVE_MINUTES && hour.points.length > 0;
  return isNew ? readRange(send, test, "5m") : hour;
}

/** @param {{start: string, end: string}} entry @returns {Stretch} */
export function stretch({ start, end }) {
  return { start: Date.parse(start), end: Date.parse(end) };
}

/** The figures of an interval or of a step by direction, each with its loss. @param {object} entry */
export function byDirection(entry) {
  const { "loss-count": lost, "loss-ratio": ratio, forward = {}, backward = {} } = entry;
  return { "two-way": { ...(entry["two-way"] ?? entry), "loss-count": lost, "loss-ratio": ratio }, forward, backward };
}

/**
 * @param {import("./connection.js").Send} send @param {import("./agent.js").TestKey} test @param {string} range
 * @returns {Promise<History>}
 */
async function readRange(send, test, range) {
  const { period, step = "automatic", intervals: hasIntervals } = RANGES.get(range);
  const problems = [];
  const orProblem = (what) => (error) => {
    if (!(error instanceof Refusal) || error.status === 401) throw error;
    problems.push(`${what} cannot be read: ${error.message}.`);
  };
  const readSteps = (step) => readReport(send, test, { period, step }).catch(orProblem("The report"));
  let report = await readSteps(step);
  // Where only days are left, an hour would be given all the packets of its day.
  if (step !== "automatic" && report?.step?.some((each) => each["from-resolution"] === "day")) {
    report = await readSteps("automatic");
  }
  const entries = hasIntervals && (await readIntervals(send, test, { period }).catch(orProblem("The intervals")));
  const intervals = (entries || [])
    .map((entry) => point(entry, entry["start-time"] ?? entry["end-time"], entry["end-time"]))
    .filter(({ start, end }) => end >= start)
    .sort((a, b) => a.start - b.start);
  const points = [...stepsBefore(intervals, report ?? {}), ...intervals];
  const whole = report ? stretch({ start: report.from, end: report.to }) : { start: points[0]?.start, end: points.at(-1)?.end };
  return { ...whole, range, report, points, problems };
}

/** The steps with packets that `intervals` lack. @param {Point[]} intervals @param {object} report @returns {Point[]} */
function stepsBefore(intervals, { step: steps = [], unmeasured = [] }) {
  const [first, gaps] = [intervals[0]?.start ?? Infinity, unmeasured.map(stretch)];
  return steps.flatMap((step) => {
    const made = point(step, step.start, step.end);
    const kept = intervals.filter(({ start }) => start >= made.start && start < made.end).length;
    if (made.start >= first || Number(step.intervals) <= kept) return [];
    const end = Math.min(made.end, first);
    const shownFrom = gaps.find((gap) => gap.start <= made.start && gap.end > made.start)?.end ?? made.start;
    const shownUntil = gaps.find((gap) => gap.start < end && gap.end >= end)?.start ?? end;
    return shownFrom < shownUntil ? { ...made, shownFrom, shownUntil } : { ...made, shownUntil: end };
  });
}

/** @param {object} entry @param {string} start @param {string} end @returns {Point} */
function point(entry, start, end) {
  return { ...stretch({ start, end }), shownFrom: Date.parse(start), shownUntil: Date.parse(end), ...byDirection(entry) };
}
