// The columns that every table of changes shares.

import { html } from "./dom.js";
import { link } from "./route.js";
import { blockLink, difference, ETHER, FIELDS, opName, reading, shortHash, time } from "./show.js";

/** @param {Child[]} items */
function lines(...items) {
  const present = items.filter((item) => item != null && item !== false);
  return present.length > 0 ? present.map((item) => html("div", {}, item)) : null;
}

/** @type {Record<"Block" | "Tx", (row: Dated) => Child>} */
export const WHEN = {
  Block: (row) => lines(blockLink(row.block), row.time != null && faint(time(row.time))),
  Tx: ({ block, transaction: tx, transaction_hash }) =>
    lines(tx != null && link({ block, tx }, tx), shortHash(transaction_hash)),
};

/** @param {Child} text */
function faint(text) {
  return html("span", { class: "faint" }, text);
}

/**
 * @param {Write} write
 * @param {Unit | null} unit `null` for a slot.
 * @returns {Record<"Before" | "After" | "Difference", (row: Omit<Shift<Reading>, "op">) => Child>}
 */
export function valueColumns(write, unit) {
  return {
    Before: (row) => reading(row.before, write),
    After: (row) => reading(row.after, write),
    Difference: (row) => difference(row.before, row.after, unit),
  };
}

/**
 * @param {Account} account
 * @returns {Reading}
 */
function balance({ balance, uncertain }) {
  return { value: balance, state: uncertain.includes("balance") ? "uncertain" : "known" };
}

/** @param {Account} account */
function shortCode(account) {
  const code_hash = account.code_hash && `${account.code_hash.slice(0, 10)}…`;
  return FIELDS.code({ ...account, code_hash });
}

/**
 * What happened to an account besides its balance.
 * @param {Shift<Account>} shift
 */
export function otherChanges({ op, before, after }) {
  const step = (/** @type {string} */ name, /** @type {(it: Account) => Child} */ show) =>
    html("span", { class: "brief" }, `${name} `, show(before), " → ", show(after));
  return lines(
    op !== "U" && opName(op),
    before.nonce !== after.nonce && step("nonce", FIELDS.nonce),
    before.code_hash !== after.code_hash && step("code", shortCode),
  );
}

/** @param {Shift<Account>} shift */
export function movesBalance({ before, after }) {
  return before.balance !== after.balance;
}

/** @type {Record<"Before" | "After" | "Difference", (row: Shift<Account>) => Child>} */
export const BALANCE = {
  Before: (row) => (movesBalance(row) ? FIELDS.balance(row.before) : null),
  After: (row) => (movesBalance(row) ? FIELDS.balance(row.after) : null),
  Difference: (row) => difference(balance(row.before), balance(row.after), ETHER),
};

/**
 * As `otherChanges`, but it also has words for a change in which no field differs.
 * @param {Shift<Account>} shift
 */
export function describe(shift) {
  const rest = shift.after.balance == null ? "no known field differs" : "storage";
  return otherChanges(shift) ?? (movesBalance(shift) ? null : faint(rest));
}
