// What a block changed.

import { definitions, heading, notes, section, table } from "./dom.js";
import { ask, link, links, pager } from "./route.js";
import {
  addressLink,
  count,
  differences,
  hex,
  opName,
  reading,
  slotLink,
  time,
  word,
} from "./show.js";

/** @param {number} block */
async function accounts(block) {
  const listing = await ask("blockAccounts", { block });
  /** @type {Record<string, (row: Answers["blockAccounts"]["rows"][0]) => Child>} */
  const columns = {
    Address: addressLink,
    Change: (row) => opName(row.op),
    Before: (row) => differences(row, "before"),
    After: (row) => differences(row, "after"),
  };
  return [table(listing.rows, columns, "None recorded."), pager(listing, "accounts", "accounts")];
}

/** @param {number} block */
async function slots(block) {
  const listing = await ask("blockSlots", { block });
  /** @type {Record<string, (row: Answers["blockSlots"]["rows"][0]) => Child>} */
  const columns = {
    Address: addressLink,
    Slot: slotLink,
    Before: (row) => reading(row.before, word),
    After: (row) => reading(row.after, word),
  };
  return [table(listing.rows, columns, "None recorded."), pager(listing, "slots", "slots")];
}

export async function blockView() {
  const found = await ask("block");
  return [
    heading(`Block ${count(found.block)}`),
    definitions([
      ["Time", time(found.time)],
      ["Hash", found.hash && hex(found.hash)],
    ]),
    links(
      found.previous != null && link({ block: found.previous }, "Previous block"),
      found.next != null && link({ block: found.next }, "Next block"),
    ),
    notes(found.notes),
    section("accounts", "Accounts changed", () => accounts(found.block)),
    section("slots", "Slots changed", () => slots(found.block)),
  ];
}
