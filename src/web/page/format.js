// Figures and times as people read them. The exact value stays in the element, for those who need it.

import { element } from "./dom.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {string | number | undefined} Figure JSON has YANG's decimal and 64-bit numbers as strings. */

const NONE = "–";

/** To three digits. @param {number} nanoseconds @returns {string} */
export function delayText(nanoseconds) {
  const rounded = Number(nanoseconds.toPrecision(3));
  const [scale, unit] = [[1e9, "s"], [1e6, "ms"]].find(([least]) => Math.abs(rounded) >= least) ?? [1e3, "µs"];
  return rounded === 0 ? "0" : `${rounded / scale} ${unit}`;
}

/** It is not rounded, since 99.99996% is not 100%. @param {number} share @returns {string} */
export function percentText(share) {
  return `${Number(share.toFixed(5))}%`;
}

/** With narrow spaces between thousands. @param {number} number @returns {string} */
export function countText(number) {
  return String(number).replace(/\B(?=(\d{3})+$)/g, "\u202f");
}

/** In its two largest units. @param {number} milliseconds @returns {string} */
export function durationText(milliseconds) {
  if (milliseconds > 0 && milliseconds < 1000) return "under 1 s";
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  const parts = [[seconds / 86400, "d"], [(seconds / 3600) % 24, "h"], [(seconds / 60) % 60, "min"], [seconds % 60, "s"]];
  const first = parts.findIndex(([amount]) => amount >= 1);
  const shown = parts.slice(first, first + 2).filter(([amount]) => amount >= 1);
  return shown.map(([amount, unit]) => `${Math.floor(amount)}\u00a0${unit}`).join(" ") || "0\u00a0s";
}

/** As 2026-11-05 08:00:00, in the browser's time zone. @param {number} milliseconds @returns {string} */
export function timeText(milliseconds) {
  const local = milliseconds - new Date(milliseconds).getTimezoneOffset() * 60_000;
  return new Date(local).toISOString().slice(0, 19).replace("T", " ");
}

/** @param {number} number @param {string} noun @returns {string} */
export function counted(number, noun) {
  return `${countText(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {(value: number) => string} inWords @returns {(value: Figure) => Child} */
function figure(inWords) {
  return (value) => (value === undefined ? NONE : element("data", { value }, inWords(Number(value))));
}

export const delay = figure(delayText);
export const percent = figure(percentText);
export const count = figure(countText);
export const duration = figure((nanoseconds) => durationText(nanoseconds / 1e6));

/** @param {string | undefined} text as YANG has it @returns {Child} */
export function time(text) {
  return text === undefined ? NONE : element("time", { datetime: text }, timeText(Date.parse(text)));
}

/** How long ago, and when. @param {string | undefined} text @param {number} now @returns {Child} */
export function since(text, now) {
  return text !== undefined && [`for ${durationText(now - Date.parse(text))}`, element("small", {}, time(text))];
}

/** A health, a severity or a verdict. @param {string} word @returns {Element} */
export function badge(word) {
  return element("span", { class: "badge", "data-state": word }, word);
}
