// A block: its header, and what each of its transactions changed.

import { BALANCE, describe, movesBalance, otherChanges, valueColumns } from "./changes.js";
import { definitions, failure, foreign, heading, html, notes, replace, table } from "./dom.js";
import { ask, here, link, links, pager } from "./route.js";
import {
  addressLink,
  amountWithUnit,
  count,
  hex,
  shortHash,
  slotLink,
  time,
  word,
} from "./show.js";

/** A block with no more groups than this shows them all open. */
const FEW_GROUPS = 3;
const GROUPING =
  "Each account or slot is listed once, under the last transaction that changed it, " +
  "with its values before and after the whole block.";

/** @typedef {Answers["group"]["rows"][0]} Row */

/**
 * @param {number} number
 * @param {string} noun
 */
function counted(number, noun) {
  return `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {Row[]} all */
function changeTable(all) {
  // An account in which only storage changed needs no row besides those of its slots.
  const rows = all.filter(
    (row, place) =>
      "slot" in row ||
      movesBalance(row) ||
      otherChanges(row) != null ||
      all[place + 1]?.address !== row.address,
  );
  const slots = valueColumns(word, null);
  const column = (/** @type {keyof typeof slots} */ name) => (/** @type {Row} */ row) =>
    "slot" in row ? slots[name](row) : BALANCE[name](row);
  const what = (/** @type {Row} */ row) =>
    "slot" in row
      ? html("span", { class: "brief" }, "slot ", slotLink(row))
      : [movesBalance(row) && html("div", {}, "balance"), describe(row)];
  const columns = {
    Change: what,
    Before: column("Before"),
    After: column("After"),
    Difference: column("Difference"),
  };
  return table(
    rows,
    columns,
    "None recorded.",
    (row, place) => rows[place - 1]?.address !== row.address && addressLink(row),
  );
}

/**
 * Its changes are fetched when it is first opened.
 * @param {Answers["block"]["groups"]["rows"][0]} group
 * @param {boolean} isOpen
 */
function transaction({ block, transaction, transaction_hash, accounts, slots, names }, isOpen) {
  const tx = transaction ?? "none";
  const sizes = [counted(accounts, "account"), slots > 0 && `, ${counted(slots, "slot")}`];
  const summary = html(
    "summary",
    {},
    html("strong", {}, transaction == null ? "No transaction recorded" : `Tx ${transaction}`),
    " ",
    shortHash(transaction_hash),
    " ",
    html("span", { class: "faint brief" }, sizes),
    names.length > 0 && [" ", html("span", { class: "names" }, foreign(names.join(", ")))],
  );
  const body = html("div", {});
  const details = html("details", { open: isOpen ? "" : null }, summary, body);
  const load = async () => {
    body.setAttribute("aria-busy", "true");
    const content = await ask("group", { block, tx }).then((listing) => {
      const pages = pager(listing, "rows", "changes", { block, tx });
      return [changeTable(listing.rows), pages];
    }, failure);
    replace(body, content);
    body.removeAttribute("aria-busy");
  };
  if (isOpen) load();
  else summary.addEventListener("click", load, { once: true });
  return details;
}

/** @param {Answers["block"]} found */
function facts({ header, totals }) {
  const { gas_used, gas_limit, base_fee } = header;
  const ops = [
    totals.created > 0 && `, of which ${count(totals.created)} created`,
    totals.deleted > 0 && `, ${count(totals.deleted)} deleted`,
  ];
  const limit = gas_limit && ` of ${count(BigInt(gas_limit))}`;
  return definitions([
    ["Time", time(header.time)],
    ["Hash", header.hash && hex(header.hash)],
    ["State root", header.state_root && hex(header.state_root)],
    ["Fee recipient", header.miner && addressLink(header.miner)],
    ["Transactions", header.transactions == null ? null : count(header.transactions)],
    ["Gas used", gas_used && [count(BigInt(gas_used)), limit]],
    ["Base fee", base_fee && amountWithUnit(base_fee, { decimals: 9, symbol: "gwei" })],
    ["Size", header.size == null ? null : counted(header.size, "byte")],
    ["Accounts changed", [count(totals.accounts), ops]],
    ["Slots changed", count(totals.slots)],
  ]);
}

export async function blockView() {
  const found = await ask("block");
  const { block, groups, header, totals } = found;
  const caveats = [
    ...(totals.is_cut ? ["this block has more changes than the page can count or list"] : []),
    ...(header.gas_used == null
      ? ["the input did not have this block's header, so its gas and fees are not shown"]
      : []),
  ];
  const none = here.tx ? "No account or slot was last changed by it." : "None recorded.";
  return [
    heading(`Block ${count(block)}`),
    facts(found),
    links(
      found.previous != null && link({ block: found.previous }, "Previous block"),
      found.next != null && link({ block: found.next }, "Next block"),
      here.tx && link({ block }, "All its transactions"),
    ),
    notes([...found.notes, ...caveats]),
    html(
      "section",
      { id: "changes" },
      html("h2", {}, "Changes by transaction"),
      html("p", { class: "faint" }, groups.rows.length > 0 ? GROUPING : none),
      groups.rows.map((group) => transaction(group, groups.rows.length <= FEW_GROUPS)),
      pager(groups, "txs", "changes"),
    ),
  ];
}
