// Which tests the overview shows, how it groups them, and the controls that choose both.

import { element } from "./dom.js";
import { link } from "./route.js";

/**
 * @typedef {import("./agent.js").Test} Test
 * @typedef {import("./route.js").Route} Route
 * @typedef {{name: string, tests: Test[], filter: object}} Group `filter` has the parameters that show it alone
 */

/** A longer menu is of no use. The search finds any label. */
const MAX_OPTIONS = 1000;

/** @param {Route} route @param {object} changes @returns {string} */
export function filterLink(route, changes) {
  return link(route, { page: undefined, "alarm-page": route.query.get("alarm-page") && "1", ...changes });
}

/** @param {URLSearchParams} query @returns {string[]} */
export function chosenHealths(query) {
  return query.getAll("health").flatMap((names) => names.split(",")).filter(Boolean);
}

/** By everything but their health. @param {Test[]} tests @param {URLSearchParams} query @returns {Test[]} */
export function matching(tests, query) {
  const words = (query.get("search") ?? "").toLowerCase().split(/\s+/).filter(Boolean);
  const [protocol, labels] = [query.get("protocol"), query.getAll("label")];
  return tests.filter(
    (test) =>
      (!protocol || test.protocol === protocol) &&
      labels.every((label) => hasLabel(test, label)) &&
      words.every((word) => test.searchText.includes(word)),
  );
}

/** Prepares tests for `matching`, and gives what the menus offer. @param {Test[]} tests */
export function index(tests) {
  for (const test of tests) {
    const { key, name, health, reason, labels, source, target, alarms } = test;
    const place = [source, target, test["network-instance"], test["member-link"]];
    test.searchText = [key, name, health, reason, ...labels, ...place, ...alarms.map((it) => it.name)].join(" ").toLowerCase();
  }
  const byName = new Intl.Collator(undefined, { numeric: true }).compare;
  const commonest = (values) => {
    const counts = [...Map.groupBy(values, String)].sort(([, a], [, b]) => b.length - a.length);
    return counts.slice(0, MAX_OPTIONS).map(([value]) => value).sort(byName);
  };
  const labels = tests.flatMap((test) => test.labels);
  return {
    protocols: commonest(tests.map((test) => test.protocol)),
    labels: commonest(labels),
    labelNames: commonest(labels.map((label) => label.split("=")[0])),
  };
}

/** In the order of their worst tests. @param {Test[]} tests @param {URLSearchParams} query @returns {Group[] | undefined} */
export function grouped(tests, query) {
  const by = query.get("group") ?? "";
  if (by === "health" || by === "protocol") {
    return [...Map.groupBy(tests, (test) => test[by])].map(([name, tests]) => ({ name, tests, filter: { [by]: name } }));
  }
  if (!by.startsWith("label:")) return undefined;
  const name = by.slice("label:".length);
  const groups = Map.groupBy(tests, (test) => test.labels.find((label) => label.startsWith(`${name}=`)) ?? `!${name}`);
  return [...groups].map(([label, tests]) => ({ name: labelText(label), tests, filter: withLabel(query, label) }));
}

/** @param {Route} route @param {ReturnType<typeof index>} offered @returns {Element} */
export function controls(route, offered) {
  const { query } = route;
  const [search, labels] = [query.get("search") ?? "", query.getAll("label")];
  const same = (values) => values.map((value) => [value, value]);
  const byLabel = offered.labelNames.map((name) => [`label:${name}`, `label ${name}`]);
  const field = element("input", {
    type: "search",
    name: "search",
    value: search,
    "data-value": search,
    placeholder: "Name, label, address or reason",
  });
  const remover = (label) => {
    const href = filterLink(route, { label: labels.filter((other) => other !== label) });
    return element("a", { class: "label", href, "aria-label": `Remove the filter ${labelText(label)}` }, `${labelText(label)} ×`);
  };
  const isFiltered = ["search", "health", "label", "protocol"].some((name) => query.has(name));
  return element(
    "div",
    { class: "controls", role: "search", "data-key": "controls" },
    element("label", { class: "wide" }, "Search", field),
    menu("Label", "label", labels.at(-1), "any", same(offered.labels)),
    menu("Protocol", "protocol", query.get("protocol"), "any", same(offered.protocols)),
    menu("Group by", "group", query.get("group"), "nothing", [...same(["health", "protocol"]), ...byLabel]),
    labels.length > 1 && element("span", {}, labels.map(remover)),
    isFiltered && element("a", { href: link({}, { group: query.get("group") }) }, "Clear filters"),
  );
}

/** The address after a control has changed. @param {Route} route @param {HTMLInputElement} field @returns {string} */
export function afterInput(route, { name, value }) {
  const kept = name === "label" ? route.query.getAll("label").slice(0, -1) : [];
  return filterLink(route, { [name]: [...new Set([...kept, value])] });
}

/** Each adds itself to the filter. @param {Test} test @param {Route} route @returns {Element[]} */
export function labelLinks(test, route) {
  return test.labels.map((label) => {
    const href = filterLink(route, withLabel(route.query, label));
    // The menu does the same with far fewer stops of the Tab key.
    return element("a", { class: "label", href, tabindex: -1 }, label);
  });
}

/** The change that adds a label to the filter. @param {URLSearchParams} query @param {string} label @returns {object} */
function withLabel(query, label) {
  return { label: [...new Set([...query.getAll("label"), label])] };
}

/** `label` is NAME=VALUE, NAME for any value, or !NAME for none. @param {Test} test @param {string} label */
function hasLabel(test, label) {
  if (label.startsWith("!")) return !hasLabel(test, label.replace(/^!+/, ""));
  return label.includes("=") ? test.labels.includes(label) : test.labels.some((own) => own.startsWith(`${label}=`));
}

/** @param {string} label @returns {string} */
function labelText(label) {
  return label.startsWith("!") ? `no ${label.slice(1)}` : label;
}

/**
 * @param {string} title @param {string} name @param {?string} chosen @param {string} none
 * @param {[value: string, text: string][]} options @returns {Element}
 */
function menu(title, name, chosen, none, options) {
  const all = new Map([["", none], ...options]);
  if (chosen && !all.has(chosen)) all.set(chosen, labelText(chosen));
  const option = ([value, text]) => element("option", { value, "data-key": value, selected: value === (chosen ?? "") }, text);
  return element("label", {}, title, element("select", { name, "data-value": chosen ?? "" }, [...all].map(option)));
}
