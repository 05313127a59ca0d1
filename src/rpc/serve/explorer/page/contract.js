// The parts of an address's page that only a contract has.

import { valueColumns, WHEN } from "./changes.js";
import { copyButton, failure, html, notes, replace, section, table } from "./dom.js";
import { ask, pager } from "./route.js";
import { addressLink, count, slotLink, word } from "./show.js";

/** @typedef {NonNullable<Answers["contract"]>} Contract */

/** @param {Contract["implementations"]} rows */
function implementationTable(rows) {
  /** @type {Record<string, (row: Contract["implementations"][0]) => Child>} */
  const columns = {
    Role: (row) => html("span", { class: "brief" }, row.kind, row.is_uncertain && " (uncertain)"),
    Contract: (row) => (BigInt(row.address) === 0n ? "none" : addressLink(row)),
    Since: (row) => {
      if (row.block != null) return WHEN.Block(row);
      const isInSlot = row.kind === "implementation" || row.kind === "beacon";
      return isInSlot ? html("span", { class: "faint" }, "before the listed changes") : null;
    },
    Tx: (row) => (row.block == null ? null : WHEN.Tx(row)),
  };
  return table(rows, columns, "");
}

/**
 * @param {string} address
 * @param {Contract["slots"]} listing
 */
function slotTable(address, listing) {
  /** @type {Record<string, (row: Contract["slots"]["rows"][0]) => Child>} */
  const columns = {
    ...WHEN,
    Slot: (row) => slotLink({ ...row, address }),
    ...valueColumns(word, null),
  };
  const from = listing.next == null ? listing.searched_from : null;
  return [
    table(listing.rows, columns, "None recorded in these blocks."),
    from != null &&
      notes([`Blocks before ${count(from)} were not searched. To see those, set "To" below that.`]),
    pager(listing, "slots", "slots"),
  ];
}

/** @param {string} code */
function codeBox(code) {
  const summary = html("summary", {}, `${count(code.length / 2)} bytes`);
  summary.append(copyButton(`0x${code}`, "code"));
  return html("details", {}, summary, html("p", { class: "hex code" }, `0x${code}`));
}

/**
 * Two places in the page, which are filled once the answer is there: the short sections go above the
 * chart, and the long one below.
 * @param {string} address
 */
export function contractSections(address) {
  const [above, below] = [html("div", { "aria-busy": "true" }), html("div", {})];
  const show = (/** @type {Answers["contract"]} */ found) => {
    if (found == null) return;
    const { code, implementations: targets, slots } = found;
    replace(
      above,
      code !== "" && section("code", "Code", async () => codeBox(code)),
      targets.length > 0 &&
        section("implementations", "Implementations", async () => implementationTable(targets)),
    );
    if (code === "" && slots.rows.length === 0) return;
    replace(
      below,
      section("slots", "Changed slots", async () => slotTable(address, slots)),
    );
  };
  ask("contract")
    .then(show, (error) => replace(above, failure(error)))
    .then(() => above.removeAttribute("aria-busy"));
  return { above, below };
}
