// Drawing a step chart.

import { html, svg } from "./dom.js";
import { horizontal, vertical } from "./scale.js";

const HEIGHT = 280;
const TOP = 18;
const BOTTOM = HEIGHT - 26;
const MARGIN = 4;
const LETTER_WIDTH = 7.4;
/** Past this many steps, dashes run together, and are slow to paint. */
const MOST_DASHED = 500;
const HATCHED = { class: "band-unknown", fill: "url(#hatch)" };

/** @typedef {{point: Point, x: number, y: number | null}} Placed */

/**
 * A rectangle of the plot's height, for a path. However short, a stretch stays in sight.
 * @param {number} from
 * @param {number} to
 */
export function band(from, to) {
  return `M${from},${TOP}H${Math.max(to, from + 1)}V${BOTTOM}H${from}Z`;
}

/** @param {Placed[]} placed */
function steps(placed) {
  const lines = { known: "", uncertain: "" };
  const bands = { uncertain: "", unknown: "" };
  let start = 0;
  placed.forEach(({ point: { state }, x, y }, place) => {
    const next = placed[place + 1] ?? { x, y };
    const isNew = placed[place - 1]?.point.state !== state;
    if (isNew) start = x;
    const endsHere = placed[place + 1]?.point.state !== state;
    if (endsHere && (state === "uncertain" || state === "unknown"))
      bands[state] += band(start, next.x);
    if (state !== "known" && state !== "uncertain") return;
    // One path for a whole stretch keeps its dashes even.
    if (isNew) lines[state] += `M${x},${y}`;
    lines[state] += `H${next.x}V${next.y ?? y}`;
  });
  const isCrowded = placed.filter(({ point }) => point.state === "uncertain").length > MOST_DASHED;
  return [
    svg("path", { ...HATCHED, d: bands.unknown }),
    svg("path", { class: "band-uncertain", d: bands.uncertain }),
    svg("path", { class: `line-uncertain${isCrowded ? " crowded" : ""}`, d: lines.uncertain }),
    svg("path", { class: "line-known", d: lines.known }),
  ];
}

/**
 * @param {Answers["chart"]} outline
 * @param {boolean} byTime
 * @param {number} width
 */
export function draw({ points, unit, start_time }, byTime, width) {
  const moments = points.map((it, place) =>
    byTime ? ((place ? it.time : start_time) ?? 0) : it.block,
  );
  const across = horizontal(moments[0] ?? 0, moments.at(-1) ?? 0, byTime, MARGIN, width - MARGIN);
  const values = points.flatMap(({ value }) => (value == null ? [] : [BigInt(value)]));
  const up = vertical(values, unit, BOTTOM - MARGIN, TOP + MARGIN);
  /** @type {Placed[]} */
  const placed = points.map((point, place) => ({
    point,
    x: across.place(moments[place] ?? 0),
    y: point.value == null ? null : up.place(BigInt(point.value)),
  }));
  const grid = [
    ...up.ticks.map(([value]) => `M0,${up.place(value)}H${width}`),
    ...across.ticks.map(([moment]) => `M${across.place(moment)},${BOTTOM}v5`),
    `M0,${BOTTOM}H${width}`,
  ];
  const labels = [
    up.ticks.map(([value, text]) => svg("text", { x: MARGIN, y: up.place(value) - 4 }, text)),
    across.ticks.map(([moment, text]) => {
      const x = across.place(moment);
      const half = (text.length * LETTER_WIDTH) / 2;
      const anchor = x < half ? "start" : x > width - half ? "end" : "middle";
      return svg("text", { x, y: HEIGHT - 6, "text-anchor": anchor }, text);
    }),
  ];
  const tile = { id: "hatch", width: 8, height: 8, patternUnits: "userSpaceOnUse" };
  const hatch = svg(
    "pattern",
    { ...tile, patternTransform: "rotate(45)" },
    svg("path", { class: "hatch", d: "M4,0V8" }),
  );
  const shapes = [hatch, svg("path", { class: "grid", d: grid.join("") }), steps(placed), labels];
  return { shapes, placed, moment: across.moment };
}

/** @param {Point[]} points */
export function legend(points) {
  const [line, area] = ["M1,7H25", "M0,0H26V14H0Z"];
  const keys = {
    known: [svg("path", { class: "line-known", d: line })],
    uncertain: [
      svg("path", { class: "band-uncertain", d: area }),
      svg("path", { class: "line-uncertain", d: line }),
    ],
    unknown: [svg("path", { ...HATCHED, d: area })],
  };
  const size = { class: "key", width: 26, height: 14, "aria-hidden": "true" };
  return Object.entries(keys)
    .filter(([state]) => points.some((point) => point.state === state))
    .map(([state, shapes]) => html("span", {}, svg("svg", size, shapes), state));
}
