// How values read. Amounts stay text or BigInt, since a JavaScript number would round them.

import { copyButton, foreign, html } from "./dom.js";
import { link } from "./route.js";

/** @type {Unit} */
export const ETHER = { decimals: 18, symbol: "ether" };
const OPS = { C: "created", U: "updated", D: "deleted" };
/** A longer number may wrap after a comma, so that a table with several of them fits its screen. */
const LONGEST_UNBROKEN = 16;
/** A slot below this most likely holds one number, and not an address, a hash or several values. */
const SMALL = 2n ** 96n;

/** @param {number | bigint} number */
export function count(number) {
  return number.toLocaleString("en-US");
}

/**
 * @param {string | bigint} units
 * @param {Unit} unit
 */
export function amount(units, { decimals }) {
  const one = 10n ** BigInt(decimals ?? 0);
  const fraction = (one + (BigInt(units) % one)).toString().slice(1).replace(/0+$/, "");
  return count(BigInt(units) / one) + (fraction && `.${fraction}`);
}

/** @param {string} digits */
function numeral(digits) {
  if (digits.length <= LONGEST_UNBROKEN) return html("span", { class: "brief" }, digits);
  const groups = digits
    .split(/(?<=,)/)
    .map((group, place) => [place > 0 && html("wbr", {}), group]);
  return html("span", { class: "long" }, groups);
}

/** @param {Unit} unit */
function unitName({ decimals, symbol }) {
  if (symbol == null) return decimals == null ? "base units" : "tokens";
  return [decimals == null && "base units of ", foreign(symbol)];
}

/**
 * As the search box takes it back.
 * @param {number} seconds
 */
export function isoTime(seconds) {
  const time = new Date(seconds * 1000);
  return Number.isNaN(time.getTime()) ? String(seconds) : time.toISOString().replace(".000", "");
}

/** @param {number | null} seconds */
export function time(seconds) {
  if (seconds == null) return null;
  return html("span", { class: "brief" }, isoTime(seconds).replace("T", " ").replace("Z", " UTC"));
}

/** @param {Child} text */
export function hex(text) {
  return html("span", { class: "hex" }, text);
}

/** @param {number} block */
export function blockLink(block) {
  return html("span", { class: "brief" }, link({ block }, count(block)));
}

/** @param {{address: string, name?: string | null}} row */
export function addressLink({ address, name }) {
  return [
    link({ address }, html("span", { class: "hex address" }, address)),
    copyButton(address, "address"),
    name != null && html("div", {}, foreign(name)),
  ];
}

/**
 * The ends of a hash. The whole can be copied.
 * @param {string | null} hash
 */
export function shortHash(hash) {
  if (hash == null) return null;
  const ends = hex(`${hash.slice(0, 8)}…${hash.slice(-4)}`);
  return html("span", { class: "brief", title: hash }, ends, copyButton(hash, "hash"));
}

/** @param {Label} label */
export function labelText(label) {
  return (label ?? []).map(([key, text]) => html("div", {}, foreign(key), ": ", foreign(text)));
}

/** @param {Op | null} op */
export function opName(op) {
  return op && html("span", { class: "brief" }, OPS[op]);
}

/**
 * @param {Child} text
 * @param {boolean} isUncertain
 */
function marked(text, isUncertain) {
  if (text == null) return html("span", { class: "unknown" }, "unknown");
  return isUncertain ? html("span", { class: "uncertain" }, text, " (uncertain)") : text;
}

/**
 * @param {Reading} reading
 * @param {Write} write
 */
export function reading({ value, state, unit }, write) {
  if (state === "none") return html("span", { class: "faint" }, "no balance");
  return marked(value && write(value, unit), state === "uncertain");
}

/**
 * @param {string | bigint} units
 * @param {Unit} unit
 * @param {string} sign
 */
export function amountWithUnit(units, unit, sign = "") {
  const [whole = "", places] = amount(units, unit).split(".");
  const fraction = unit.decimals && html("span", { class: "fraction" }, places && `.${places}`);
  return html(
    "span",
    { class: "amount" },
    numeral(sign + whole),
    fraction || null,
    " ",
    unitName(unit),
  );
}

/**
 * How much a value rose or fell. There is none unless both values are known, and in one unit.
 * @param {Reading} before
 * @param {Reading} after
 * @param {Unit | null} unit `null` for a slot, which has a difference only if it holds small numbers.
 */
export function difference(before, after, unit) {
  if (before.value == null || after.value == null) return null;
  const [old, now] = [BigInt(before.value), BigInt(after.value)];
  if (unit == null && (old >= SMALL || now >= SMALL)) return null;
  if (old === now || (old !== 0n && before.unit?.decimals !== after.unit?.decimals)) return null;
  const [sign, size, kind] = now > old ? ["+", now - old, "rise"] : ["−", old - now, "fall"];
  const text = unit ? amountWithUnit(size, after.unit ?? unit, sign) : numeral(sign + count(size));
  const isUncertain = [before, after].some((it) => it.state === "uncertain");
  return html("span", { class: kind }, marked(text, isUncertain));
}

/**
 * A small number is easier told in decimal, and a hash or an address in hex.
 * @param {string} value
 */
export function word(value) {
  const number = BigInt(value);
  if (number < SMALL) return numeral(count(number));
  return hex(`0x${number.toString(16).padStart(64, "0")}`);
}

/**
 * A hashed slot is cut short, to leave a list room for its values.
 * @param {{address: string, slot: string, slot_name?: string | null}} row
 */
export function slotLink({ address, slot, slot_name }) {
  const short =
    BigInt(slot) < 2n ** 32n ? word(slot) : hex(`${slot.slice(0, 10)}…${slot.slice(-6)}`);
  const kind = slot_name == null ? "brief" : null;
  return html("span", { class: kind, title: slot }, link({ address, slot }, slot_name ?? short));
}

/** @type {Record<"balance" | "nonce" | "code", (account: Account) => Child>} */
export const FIELDS = {
  balance: ({ balance, uncertain }) =>
    marked(balance && amountWithUnit(balance, ETHER), uncertain.includes("balance")),
  nonce: ({ nonce, uncertain }) => marked(nonce && numeral(nonce), uncertain.includes("nonce")),
  code: ({ code_hash, has_code, uncertain }) =>
    marked(code_hash && (has_code ? hex(code_hash) : "none"), uncertain.includes("code")),
};
