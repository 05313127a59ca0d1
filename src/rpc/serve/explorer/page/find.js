// The accounts that a query matches, or whose labels have some words.

import { failure, foreign, heading, html, notes, table } from "./dom.js";
import { ask, here, link, links, pager } from "./route.js";
import { addressLink, count, FIELDS, hex, labelText } from "./show.js";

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

export async function labelView() {
  const found = await ask("labels");
  /** @type {Record<string, (row: Answers["labels"]["rows"][0]) => Child>} */
  const columns = {
    Address: addressLink,
    Label: ({ label, name }) => labelText(label?.filter(([, text]) => text !== name) ?? null),
    Balance: ({ account }) => account.balance && FIELDS.balance(account),
  };
  const none = found.has_labels
    ? "No label has these words."
    : "This index has no labels. `blockseek label DB FILE` loads some.";
  const words = foreign(here.label ?? "");
  return [
    heading("Labels"),
    html("p", {}, `${count(found.count)} with “`, words, "”"),
    html(
      "section",
      { id: "matches" },
      table(found.rows, columns, none),
      pager(found, "skip", "matches"),
    ),
    found.count === 0 && examples(),
  ];
}
