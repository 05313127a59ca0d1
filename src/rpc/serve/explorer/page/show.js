// How values read. Amounts stay text or BigInt, since a JavaScript number would round them.

import { foreign, html } from "./dom.js";
import { link } from "./route.js";

/** @type {Unit} */
export const ETHER = { decimals: 18, symbol: "ether" };
const OPS = { C: "created", U: "updated", D: "deleted" };
/** A longer number may not fit a phone's line. */
const LONGEST_UNBROKEN = 30;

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
function unbroken(digits) {
  return html("span", { class: digits.length > LONGEST_UNBROKEN ? null : "brief" }, digits);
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
    name != null && html("div", {}, foreign(name)),
  ];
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
 * @param {string} units
 * @param {Unit} unit
 */
export function amountWithUnit(units, unit) {
  return [unbroken(amount(units, unit)), " ", unitName(unit)];
}

/**
 * A small number is easier told in decimal, and a hash or an address in hex.
 * @param {string} value
 */
export function word(value) {
  const number = BigInt(value);
  if (number < 2n ** 96n) return unbroken(count(number));
  return hex(`0x${number.toString(16).padStart(64, "0")}`);
}

/**
 * A hashed slot is cut short, to leave a list room for its values.
 * @param {{address: string, slot: string}} row
 */
export function slotLink({ address, slot }) {
  const short =
    BigInt(slot) < 2n ** 32n ? word(slot) : hex(`${slot.slice(0, 10)}…${slot.slice(-6)}`);
  return html("span", { class: "brief", title: slot }, link({ address, slot }, short));
}

/** @type {Record<"balance" | "nonce" | "code", (account: Account) => Child>} */
export const FIELDS = {
  balance: ({ balance, uncertain }) =>
    marked(balance && amountWithUnit(balance, ETHER), uncertain.includes("balance")),
  nonce: ({ nonce, uncertain }) => marked(nonce && unbroken(nonce), uncertain.includes("nonce")),
  code: ({ code_hash, has_code, uncertain }) =>
    marked(code_hash && (has_code ? hex(code_hash) : "none"), uncertain.includes("code")),
};

/**
 * One side of a change, with a line for each field that differs.
 * @param {Shift<Account>} shift
 * @param {"before" | "after"} side
 */
export function differences(shift, side) {
  const { before, after } = shift;
  const account = shift[side];
  const brief = {
    ...account,
    code_hash: account.code_hash && `${account.code_hash.slice(0, 10)}…`,
  };
  const lines = [
    before.balance !== after.balance && FIELDS.balance(account),
    before.nonce !== after.nonce && ["nonce ", FIELDS.nonce(account)],
    before.code_hash !== after.code_hash && ["code ", FIELDS.code(brief)],
  ].filter(Boolean);
  if (lines.length > 0) return lines.map((line) => html("div", {}, line));
  const rest = account.balance == null ? "no known field differs" : "storage";
  return side === "after" ? html("span", { class: "faint" }, rest) : null;
}
