// The accounts that a query matches.

import { failure, foreign, heading, html, notes, table } from "./dom.js";
import { ask, here, link, links, pager } from "./route.js";
import { addressLink, FIELDS, hex } from "./show.js";

const QUERIES = ["order by balance desc", "nonce > 10", 'lower(label.name) starts with "a"'];

export function examples() {
  const queries = QUERIES.map((find) => link({ find }, hex(find)));
  return links(html("span", { class: "faint" }, "Queries to try:"), queries);
}

export async function findView() {
  const title = [heading("Accounts"), html("p", {}, hex(foreign(here.find ?? "")))];
  try {
    const found = await ask("find");
    /** @type {Record<string, (row: Answers["find"]["rows"][0]) => Child>} */
    const columns = {
      Address: addressLink,
      Balance: (row) => FIELDS.balance(row.account),
      Nonce: (row) => FIELDS.nonce(row.account),
    };
    const matches = [table(found.rows, columns, "No matches."), pager(found, "skip", "matches")];
    return [title, notes(found.notes), html("section", { id: "matches" }, matches)];
  } catch (error) {
    return [title, failure(error), examples()];
  }
}
