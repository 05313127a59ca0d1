// An address: its label, a chart of one of its values, and that value's changes.

import { chart } from "./chart.js";
import { definitions, failure, foreign, heading, html, notes, section, table } from "./dom.js";
import { ask, encode, here, link, links, pager, url } from "./route.js";
import {
  amountWithUnit,
  blockLink,
  differences,
  FIELDS,
  hex,
  opName,
  reading,
  time,
  word,
} from "./show.js";

const WIDEST_CHART = 1200;
/** This view without its place in the list of changes. */
const unpaged = { ...here, page: null };

function choices() {
  const field = (/** @type {[string, string, string]} */ [name, title, placeholder]) =>
    html(
      "label",
      {},
      title,
      html("input", { name, placeholder, value: here[name], spellcheck: "false" }),
    );
  const form = html(
    "form",
    { class: "choices" },
    field(["token", "Token", "contract address"]),
    field(["slot", "or slot", "5, or 3[0xabc…]"]),
    field(["from", "From", "block or date"]),
    field(["to", "To", "block or date"]),
    html("button", { type: "submit" }, "Show"),
  );
  const [token, slot] = form.querySelectorAll("input");
  token?.addEventListener("input", () => Object.assign(slot ?? {}, { value: "" }));
  slot?.addEventListener("input", () => Object.assign(token ?? {}, { value: "" }));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const typed = [...new FormData(form)].map(([key, text]) => [key, String(text).trim() || null]);
    location.assign(url({ ...unpaged, ...Object.fromEntries(typed) }));
  });
  return form;
}

/**
 * @param {Unit} usual The unit of a reading that has none of its own.
 * @returns {Write}
 */
function writer(usual) {
  return here.slot ? word : (units, unit = usual) => amountWithUnit(units, unit);
}

/** @param {Answers["chart"]} outline */
function plot(outline) {
  const { points, wider } = outline;
  const hasTimes = outline.start_time != null && points.slice(1).every((it) => it.time != null);
  const byTime = hasTimes && here.axis === "time";
  const range = (/** @type {Query} */ ends, /** @type {string} */ text) =>
    link({ ...unpaged, ...ends }, text, "chart");
  const axis = link(
    { ...here, axis: byTime ? null : "time" },
    `Over ${byTime ? "blocks" : "time"}`,
    "chart",
  );
  return [
    outline.is_sampled &&
      notes([
        "This value could not be read at every change, so peaks may be missing. Zoom in for more.",
      ]),
    chart(outline, byTime, writer(outline.unit), (from, to) =>
      location.assign(url({ ...unpaged, from, to }, "chart")),
    ),
    links(
      hasTimes && axis,
      wider && range({ from: wider[0], to: wider[1] }, "Zoom out"),
      wider && range({ from: null, to: null }, "Whole history"),
    ),
  ];
}

/**
 * @template {Dated & {op: Op | null}} Row
 * @param {Listing<Row>} listing
 * @param {(row: Row, side: "before" | "after") => Child} value
 * @param {string | null} unknown Why changes may be missing.
 */
function changeTable(listing, value, unknown = null) {
  const isOldestFirst = here.order === "oldest";
  const other = isOldestFirst ? "Newest first" : "Oldest first";
  /** @type {Record<string, (row: Row) => Child>} */
  const columns = {
    Block: (row) => blockLink(row.block),
    Time: (row) => time(row.time),
    Tx: (row) => row.transaction,
    Change: (row) => opName(row.op),
    Before: (row) => value(row, "before"),
    After: (row) => value(row, "after"),
  };
  return [
    links(
      link({ ...unpaged, order: isOldestFirst ? null : "oldest" }, other, "changes"),
      html("a", { href: `explorer/changes.csv?${encode(unpaged)}`, download: "" }, "Download CSV"),
    ),
    unknown != null && notes([unknown]),
    table(
      listing.rows,
      columns,
      unknown == null ? "None recorded in these blocks." : "So its changes cannot be listed.",
    ),
    pager(listing, "page", "changes"),
  ];
}

async function changes() {
  if (!here.token && !here.slot) return changeTable(await ask("changes"), differences);
  const listing = await ask("shifts");
  const write = writer(listing.unit);
  return changeTable(listing, (row, side) => reading(row[side], write), listing.unknown);
}

function chartTitle() {
  if (here.token)
    return ["Balance of the token ", link({ address: here.token }, hex(foreign(here.token)))];
  return here.slot ? ["Slot ", hex(foreign(here.slot))] : "Balance";
}

/**
 * @param {Answers["address"]} found
 * @param {Promise<Child>} plotted
 */
function view({ address, label, block, account, ...found }, plotted) {
  return [
    heading(address, hex(address)),
    label &&
      definitions(
        label.map(([key, text]) => [foreign(key), foreign(text)]),
        { class: "label" },
      ),
    definitions([
      ["At block", blockLink(block)],
      ["Balance", FIELDS.balance(account)],
      ["Nonce", FIELDS.nonce(account)],
      ["Code", FIELDS.code(account)],
    ]),
    notes(found.notes),
    choices(),
    section("chart", chartTitle(), () => plotted),
    section("changes", "Changes", changes),
  ];
}

export function addressView() {
  const found = ask("address");
  // It takes longest, so it does not wait for the rest.
  const plotted = ask("chart", { columns: Math.min(innerWidth, WIDEST_CHART) }).then(plot, failure);
  // The form stays, so that a mistake in it can be corrected.
  return found.then(
    (it) => view(it, plotted),
    (error) => [
      heading("No answer"),
      html("p", {}, hex(foreign(here.address ?? ""))),
      failure(error),
      choices(),
    ],
  );
}
