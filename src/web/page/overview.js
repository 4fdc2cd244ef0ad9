// The first screen: what is broken, whose it is, and since when.

import { HEALTHS, readStatus } from "./agent.js";
import { alarmTable, missingListNote } from "./alarms.js";
import { Feed } from "./connection.js";
import { element, note, section, small, table } from "./dom.js";
import { afterInput, chosenHealths, controls, filterLink, grouped, index, labelLinks, matching } from "./filter.js";
import { badge, counted, countText, delay, percent, since, time } from "./format.js";
import { link } from "./route.js";

/**
 * @typedef {import("./agent.js").Test} Test
 * @typedef {import("./dom.js").Child} Child
 * @typedef {import("./route.js").Route} Route
 */

/** The document never has more rows than these make, however many tests there are. */
const [PAGE_ROWS, PAGE_GROUPS, GROUP_ROWS, FIRST_ALARMS] = [50, 10, 5, 3];
/** Of the agent's time. TLS adds to it on another thread, and all must stay under a twentieth. */
const SHARE = 1 / 30;

/** @implements {import("./main.js").View} */
export class Overview {
  /** With the filter and the page that were shown last. */
  address = "#/";
  #status;
  #onChange;

  /** @param {() => void} onChange */
  constructor(onChange) {
    const read = (send) => readStatus(send).then((status) => ({ ...status, offered: index(status.tests) }));
    [this.#status, this.#onChange] = [new Feed(read, SHARE, onChange), onChange];
  }

  feeds() {
    return [this.#status];
  }

  title() {
    return tally((this.#status.value?.tests ?? []).filter((test) => ["down", "failed", "degraded"].includes(test.health)));
  }

  /** @param {Event} event @param {Route} route */
  handle(event, route) {
    if (event.type !== "input") return;
    history.replaceState(null, "", afterInput(route, event.target));
    this.#onChange();
  }

  /** @param {Route} route @param {number} now @returns {Child} */
  render(route, now) {
    this.address = link(route);
    const status = this.#status.value;
    if (!status) return !this.#status.error && note("Reading the tests…");
    const [candidates, healths] = [matching(status.tests, route.query), chosenHealths(route.query)];
    const tests = healths.length > 0 ? candidates.filter((test) => healths.includes(test.health)) : candidates;
    return [
      element("h1", { class: "unseen" }, "Status"),
      counts(candidates, route),
      controls(route, status.offered),
      alarmSection(status, tests, route, now),
      testSection(status, tests, route, now),
    ];
  }
}

/** Each count turns the filter for its health on and off. @param {Test[]} tests @param {Route} route */
function counts(tests, route) {
  const [byHealth, chosen] = [Map.groupBy(tests, (test) => test.health), chosenHealths(route.query)];
  const tile = (health) => {
    const [number, isChosen] = [byHealth.get(health)?.length ?? 0, chosen.includes(health)];
    const toggled = isChosen ? chosen.filter((other) => other !== health) : [...chosen, health];
    const attributes = {
      href: filterLink(route, { health: toggled.join(",") }),
      "data-key": health,
      "data-state": number > 0 && health,
      "aria-current": isChosen && "true",
    };
    return element("a", attributes, element("strong", {}, countText(number)), ` ${health}`);
  };
  const shown = HEALTHS.filter((health) => health !== "unknown" || byHealth.has(health));
  return element("nav", { id: "counts", "aria-label": "Tests by health" }, shown.map(tile));
}

/** @param {import("./agent.js").Status} status @param {Test[]} tests @param {Route} route @param {number} now */
function alarmSection(status, tests, route, now) {
  const chosen = new Set(tests);
  const alarms = status.alarms.filter(({ test }) => !test || chosen.has(test));
  const isOpen = route.query.has("alarm-page");
  const [shown, pager] = isOpen ? paged(alarms, PAGE_ROWS, route, "alarm-page") : [alarms.slice(0, FIRST_ALARMS)];
  const toggle = element("a", { href: link(route, { "alarm-page": !isOpen && "1" }) }, isOpen ? "Show fewer alarms" : "Show all alarms");
  return section(
    "alarms",
    heading(alarms.length, status.alarms.length, "standing alarm"),
    missingListNote(status),
    shown.length > 0 && alarmTable(shown, now, route),
    alarms.length > FIRST_ALARMS && element("p", { "data-key": "toggle" }, toggle),
    pager,
  );
}

/** @param {import("./agent.js").Status} status @param {Test[]} tests @param {Route} route @param {number} now */
function testSection(status, tests, route, now) {
  const groups = grouped(tests, route.query);
  const [shown, pager] = paged(groups ?? tests, groups ? PAGE_GROUPS : PAGE_ROWS, route, "page");
  const group = ({ name, tests, filter }) => {
    const all = element("a", { href: filterLink(route, { ...filter, group: undefined }) }, `Show all ${countText(tests.length)}`);
    return element(
      "div",
      { class: "group", "data-key": name },
      element("h3", {}, name, " ", element("span", { class: "faint" }, tally(tests))),
      testTable(tests.slice(0, GROUP_ROWS), route, now),
      tests.length > GROUP_ROWS && element("p", {}, all),
    );
  };
  const none = status.tests.length > 0 ? "No test matches the filter." : "There are no tests, or none that you may read.";
  return section(
    "tests",
    heading(tests.length, status.tests.length, "test"),
    note(tests.length > 0 ? "Worst first, with the figures of each test's latest interval." : none),
    tests.length > 0 && (groups ? shown.map(group) : testTable(shown, route, now)),
    pager,
  );
}

/** @param {Test[]} tests @param {Route} route @param {number} now @returns {Element} */
function testTable(tests, route, now) {
  // A test of real traffic has no round trip.
  const figure = (name) => ({ latest = {} }) =>
    name in latest || !latest.forward?.[name] ? delay(latest[name]) : [delay(latest.forward[name]), small("forward")];
  const fading = (cell) => (test) => element("span", { class: ageNote(test) && "faint old" }, cell(test));
  const alarms = (test) => test.alarms.map((alarm) => alarm.name + (alarm.isShelved ? " (shelved)" : "")).join(", ");
  const columns = {
    Health: (test) => badge(test.health),
    Test: (test) => [
      element("a", { href: link({ test }) }, test.name),
      small(test.description && test.key, test.target && ` to ${test.target}`),
    ],
    Labels: (test) => labelLinks(test, route),
    Reason: (test) => [test.reason, small(test.alarms.length > 0 && `Alarms: ${alarms(test)}`), small(ageNote(test))],
    Since: (test) => since(test.since, now),
    Loss: fading((test) => percent(test.latest?.["loss-ratio"])),
    "Mean delay": fading(figure("avg-delay")),
    Variation: fading(figure("avg-variation")),
  };
  return table(tests, columns, { figures: ["Loss", "Mean delay", "Variation"], key: (test) => test.key });
}

/** Only for figures that do not show how the test is now. @param {Test} test @returns {Child} */
function ageNote({ health, latest = {} }) {
  const isSuperseded = ["down", "failed"].includes(health) && Number(latest["loss-ratio"]) < 100;
  const isOld = isSuperseded || ["stopped", "pending"].includes(health);
  return isOld && latest["loss-ratio"] !== undefined && ["The figures are from an interval that ended at ", time(latest["end-time"])];
}

/**
 * The page that `parameter` names, and the links to its neighbours.
 * @template T @param {T[]} entries @param {number} size @param {Route} route @param {string} parameter
 * @returns {[T[], Child]}
 */
function paged(entries, size, route, parameter) {
  const last = Math.ceil(entries.length / size);
  const page = Math.max(1, Math.min(last, Number.parseInt(route.query.get(parameter)) || 1));
  const step = (to, text) => to >= 1 && to <= last && element("a", { href: link(route, { [parameter]: String(to) }), "data-key": text }, text);
  const pager = element("p", { class: "pager", "data-key": "pager" }, step(page - 1, "Previous"), `Page ${page} of ${last}`, step(page + 1, "Next"));
  return [entries.slice((page - 1) * size, page * size), last > 1 && pager];
}

/** @param {number} shown @param {number} all @param {string} noun @returns {string} */
function heading(shown, all, noun) {
  return shown === all ? counted(all, noun) : `${countText(shown)} of ${counted(all, noun)}`;
}

/** As "2 down, 40 ok". @param {Test[]} tests @returns {string} */
function tally(tests) {
  const byHealth = Map.groupBy(tests, (test) => test.health);
  const present = HEALTHS.filter((health) => byHealth.has(health));
  return present.map((health) => `${countText(byHealth.get(health).length)} ${health}`).join(", ");
}
