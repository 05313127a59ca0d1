// An address: its label, a chart of one of its values, and that value's changes.

import { BALANCE, describe, valueColumns, WHEN } from "./changes.js";
import { chart } from "./chart.js";
import { contractSections } from "./contract.js";
import {
  copyButton,
  definitions,
  failure,
  foreign,
  heading,
  html,
  notes,
  section,
  table,
} from "./dom.js";
import { ask, encode, here, link, links, pager, url } from "./route.js";
import { amountWithUnit, blockLink, FIELDS, hex, word } from "./show.js";

const WIDEST_CHART = 1200;
/** This view without its places in the lists of changes. */
const unpaged = { ...here, page: null, slots: null };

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
 * @template {Dated} Row
 * @param {Listing<Row>} listing
 * @param {Record<string, (row: Row) => Child>} columns
 * @param {string | null} unknown Why changes may be missing.
 */
function changeTable(listing, columns, unknown = null) {
  const isOldestFirst = here.order === "oldest";
  const other = isOldestFirst ? "Newest first" : "Oldest first";
  return [
    links(
      link({ ...unpaged, order: isOldestFirst ? null : "oldest" }, other, "changes"),
      html("a", { href: `explorer/changes.csv?${encode(unpaged)}`, download: "" }, "Download CSV"),
    ),
    unknown != null && notes([unknown]),
    table(
      listing.rows,
      { ...WHEN, ...columns },
      unknown == null ? "None recorded in these blocks." : "So its changes cannot be listed.",
    ),
    pager(listing, "page", "changes"),
  ];
}

async function changes() {
  if (!here.token && !here.slot) {
    return changeTable(await ask("changes"), { Change: describe, ...BALANCE });
  }
  const listing = await ask("shifts");
  const { unit, unknown, why_raw } = listing;
  return [
    why_raw && notes([`Amounts are in the token's base units, because ${why_raw}.`]),
    changeTable(listing, valueColumns(writer(unit), here.slot ? null : unit), unknown),
  ];
}

/** @param {Answers["address"]} found */
function chartTitle({ token, slot_name }) {
  if (token) {
    const name = token.name == null ? hex(token.address) : foreign(token.name);
    return ["Balance of the token ", link({ address: token.address }, name)];
  }
  return here.slot ? ["Slot ", hex(foreign(slot_name ?? here.slot))] : "Balance";
}

/**
 * @param {Answers["address"]} found
 * @param {Promise<Child>} plotted
 */
function view(found, plotted) {
  const { address, label, block, account } = found;
  const contract = here.token || here.slot ? null : contractSections(address);
  return [
    heading(address, [hex(address), copyButton(address, "address")]),
    label &&
      definitions(
        label.map(([key, text]) => [foreign(key), foreign(text)]),
        { class: "label" },
      ),
    definitions([
      ["At block", blockLink(block)],
      ["Balance", FIELDS.balance(account)],
      ["Nonce", FIELDS.nonce(account)],
      ["Code hash", FIELDS.code(account)],
    ]),
    notes(found.notes),
    contract?.above,
    choices(),
    section("chart", chartTitle(found), () => plotted),
    section("changes", "Changes", changes),
    contract?.below,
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
