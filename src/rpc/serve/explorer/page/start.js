// What the index holds, and its gaps.

import { definitions, heading, html, table } from "./dom.js";
import { examples } from "./find.js";
import { ask, pager } from "./route.js";
import {
  addressLink,
  amountWithUnit,
  blockLink,
  count,
  ETHER,
  hex,
  slotLink,
  time,
  word,
} from "./show.js";

/** @param {Answers["start"]} start */
function holdings({ status, chain_id, first_time, head_time }) {
  const { first_block, head, base_block } = status;
  const pruned = status.pruned && " (pruned)";
  const base = "none, so what the input did not show is unknown";
  return definitions([
    [
      "Blocks",
      first_block == null || head == null
        ? "none yet"
        : [blockLink(first_block), " to ", blockLink(head), pruned],
    ],
    ["Times", head_time == null ? null : [time(first_time) ?? "unknown", " to ", time(head_time)]],
    ["Base state", base_block == null ? base : `block ${count(base_block)}`],
    ["Chain id", chain_id ?? "unknown"],
    ["Tracks", status.tracked.join(", ") || "history only"],
    ["Accounts", count(status.accounts)],
    ["Account changes", count(status.changes)],
    ["Slot changes", count(status.storage_changes)],
  ]);
}

/**
 * @param {Gap} gap
 * @param {string} value
 */
function gapValue({ field }, value) {
  if (field === "balance") return amountWithUnit(value, ETHER);
  return field === "code" ? hex(value) : word(value);
}

/** @param {Listing<Gap>} gaps */
function gapTable(gaps) {
  /** @type {Record<string, (gap: Gap) => Child>} */
  const columns = {
    Address: addressLink,
    Field: ({ address, field, slot }) =>
      slot ? ["slot ", slotLink({ address, slot })] : html("span", { class: "brief" }, field),
    Since: (gap) => blockLink(gap.since),
    "Seen at": (gap) => blockLink(gap.block),
    "Last known": (gap) => gapValue(gap, gap.known),
    Found: (gap) => gapValue(gap, gap.found),
  };
  return [table(gaps.rows, columns, "None."), pager(gaps, "gaps", "gaps")];
}

/** @param {Listing<Doubt>} doubts */
function doubtTable(doubts) {
  /** @type {Record<string, (doubt: Doubt) => Child>} */
  const columns = {
    Address: addressLink,
    Field: (doubt) => doubt.field,
    Since: (doubt) => blockLink(doubt.since),
    Until: (doubt) => (doubt.until == null ? "the head" : blockLink(doubt.until)),
    Cause: (doubt) => doubt.cause,
  };
  return [table(doubts.rows, columns, "None."), pager(doubts, "doubts", "doubts")];
}

/**
 * @param {string} id
 * @param {string} title
 * @param {string} meaning
 * @param {Child} content
 */
function part(id, title, meaning, content) {
  return html(
    "section",
    { id },
    html("h2", {}, title),
    html("p", { class: "faint" }, meaning),
    content,
  );
}

export async function startView() {
  const start = await ask("start");
  const { status, only, gaps, doubts } = start;
  const gap = "A gap is a change that the input hides. Until it is seen, the value is uncertain.";
  const doubt = "A doubt is a range of blocks in which the input is known to miss a change.";
  return [
    heading("This index"),
    holdings(start),
    examples(),
    only &&
      part("only", "Addresses kept", "Any other address is unknown.", [
        table(only.rows, { Address: addressLink }, "None."),
        pager(only, "only", "only"),
      ]),
    part("gaps", `Gaps: ${count(status.gaps)}`, gap, status.gaps > 0 && gapTable(gaps)),
    status.doubts > 0 &&
      part("doubts", `Doubts: ${count(status.doubts)}`, doubt, doubtTable(doubts)),
  ];
}
