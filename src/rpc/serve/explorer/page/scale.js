// A chart's axes: where a value or a moment goes, and which get a tick.

import { amount, count, isoTime } from "./show.js";

const DAY = 86_400;
const TIME_STEPS = [1, 5, 15, 60, 300, 900, 3600, 10_800, 21_600, DAY, 2 * DAY, 7 * DAY, 14 * DAY];
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120];
const LONGEST_LABEL = 28;

/**
 * The multiples of 1, 2 or 5 times a power of ten that part a range into at most `parts`.
 * @param {bigint} low
 * @param {bigint} high
 * @param {number} parts
 */
function roundNumbers(low, high, parts) {
  const least = (high - low) / BigInt(parts);
  const power = 10n ** BigInt(least.toString().length - 1);
  const step = [1n, 2n, 5n].map((it) => it * power).find((it) => it > least) ?? 10n * power;
  const ticks = [];
  for (let tick = ((low + step - 1n) / step) * step; tick <= high; tick += step) ticks.push(tick);
  return ticks;
}

/**
 * @param {number} first
 * @param {number} last
 * @param {number} parts
 * @returns {[number, string][]}
 */
function roundTimes(first, last, parts) {
  const least = (last - first) / parts;
  const step = TIME_STEPS.find((it) => it >= least);
  /** @type {[number, string][]} */
  const ticks = [];
  if (step) {
    for (let tick = Math.ceil(first / step) * step; tick <= last; tick += step) {
      const clock = isoTime(tick).slice(5, step < 60 ? 19 : 16);
      ticks.push([tick, step < DAY ? clock.replace("T", " ") : isoTime(tick).slice(0, 10)]);
    }
    return ticks;
  }
  const months = MONTH_STEPS.find((it) => it * 30 * DAY >= least) ?? Math.ceil(least / 30 / DAY);
  const year = new Date(first * 1000).getUTCFullYear();
  for (let month = 0; Date.UTC(year, month) <= last * 1000; month += months) {
    const tick = Date.UTC(year, month) / 1000;
    if (tick >= first) ticks.push([tick, isoTime(tick).slice(0, 7)]);
  }
  return ticks;
}

/**
 * @param {number} first
 * @param {number} last
 * @param {boolean} byTime
 * @param {number} left
 * @param {number} right
 */
export function horizontal(first, last, byTime, left, right) {
  const perPixel = Math.max(last - first, 1) / (right - left);
  const parts = Math.max(2, Math.floor((right - left) / 110));
  /** @type {[number, string][]} */
  const ticks = byTime
    ? roundTimes(first, last, parts)
    : roundNumbers(BigInt(first), BigInt(last), parts).map((it) => [Number(it), count(it)]);
  return {
    ticks,
    place: (/** @type {number} */ moment) => left + (moment - first) / perPixel,
    moment: (/** @type {number} */ x) =>
      Math.min(last, Math.max(first, first + (x - left) * perPixel)),
  };
}

/**
 * It subtracts before it rounds, so that a small change of a large value shows.
 * @param {bigint[]} values
 * @param {Unit} unit
 * @param {number} bottom
 * @param {number} top
 */
export function vertical(values, unit, bottom, top) {
  const sorted = [...values].sort((one, other) => Number(one - other));
  const [low, high] = [sorted[0] ?? 0n, sorted.at(-1) ?? 0n];
  const label = (/** @type {bigint} */ value) => {
    const text = amount(value, unit);
    if (text.length <= LONGEST_LABEL) return text;
    return `≈ ${Number(Number(text.replaceAll(",", "")).toPrecision(12)).toExponential()}`;
  };
  /** @type {[bigint, string][]} */
  const ticks = values.length ? roundNumbers(low, high, 6).map((it) => [it, label(it)]) : [];
  const share = (/** @type {bigint} */ it) =>
    high > low ? Number(it - low) / Number(high - low) : 0.5;
  return { ticks, place: (/** @type {bigint} */ value) => bottom + share(value) * (top - bottom) };
}
