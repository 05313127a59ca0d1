// Reading and zooming a chart, by pointer and by keyboard.

import { html, replace, svg } from "./dom.js";
import { band, draw, legend } from "./plot.js";
import { url } from "./route.js";
import { count, isoTime, reading, time } from "./show.js";

/** A shorter drag is a click. */
const LEAST_DRAG = 6;
const HELP = "Drag to zoom. Or move with the arrow keys, select with Shift, and press Enter.";

/**
 * @param {Answers["chart"]} outline
 * @param {boolean} byTime
 * @param {Write} write
 * @param {(from: number | string, to: number | string) => void} zoom
 */
export function chart(outline, byTime, write, zoom) {
  const { points } = outline;
  const readout = html("p", { class: "readout", "aria-live": "polite" });
  const [picture, overlay] = [svg("g", {}), svg("g", {})];
  const role = { role: "application", "aria-label": `Step chart. ${HELP}`, tabindex: 0 };
  const plot = svg("svg", { class: "plot", ...role }, picture, overlay);
  /** @type {ReturnType<typeof draw> | null} */
  let drawn = null;
  let current = points.length - 1;
  /** Where a selection began: a point for the keyboard, and a place for the pointer. */
  let [anchor, grip] = /** @type {(number | null)[]} */ ([null, null]);

  /** @param {number[]} selected */
  function mark(selected = []) {
    const placed = drawn?.placed[current];
    if (!placed) return;
    const { point, x, y } = placed;
    const area = selected.length > 1 && band(Math.min(...selected), Math.max(...selected));
    replace(
      overlay,
      area && svg("path", { class: "selection", d: area }),
      y == null
        ? svg("path", { class: "marker", d: band(x, x) })
        : svg("circle", { class: "marker", cx: x, cy: y, r: 3.5 }),
    );
    const when = [
      ` at block ${count(point.block)}`,
      point.time != null && [", ", time(point.time)],
    ];
    replace(readout, reading(point, write), html("span", { class: "faint" }, when));
  }

  /** @param {Event} event */
  function follow(event) {
    if (!(event instanceof PointerEvent) || !drawn) return null;
    const { left, top } = plot.getBoundingClientRect();
    const [x, y] = [event.clientX - left, event.clientY - top];
    // Of the points that share a pixel, the height picks one.
    const distances = drawn.placed.map(
      (it) => Math.abs(it.x - x) + Math.abs((it.y ?? y) - y) / 100,
    );
    current = distances.indexOf(Math.min(...distances));
    mark(grip == null ? [] : [grip, x]);
    return x;
  }

  plot.addEventListener("pointermove", follow);
  plot.addEventListener("pointerdown", (event) => {
    if (!(event instanceof PointerEvent) || event.button !== 0) return;
    plot.setPointerCapture(event.pointerId);
    grip = follow(event);
  });
  plot.addEventListener("pointercancel", () => {
    grip = null;
    mark();
  });
  plot.addEventListener("pointerup", (event) => {
    const start = grip;
    grip = null;
    const end = follow(event);
    if (start == null || end == null || !drawn || Math.abs(end - start) < LEAST_DRAG) return;
    const from = Math.floor(drawn.moment(Math.min(start, end)));
    const to = Math.ceil(drawn.moment(Math.max(start, end)));
    zoom(byTime ? isoTime(from) : from, byTime ? isoTime(to) : to);
  });

  function enter() {
    const [from, to] = [Math.min, Math.max].map((end) => points[end(anchor ?? current, current)]);
    if (!from || !to) return;
    if (from === to) location.assign(url({ block: from.block }));
    else zoom(from.block, to.block);
  }

  plot.addEventListener("keydown", (event) => {
    if (!(event instanceof KeyboardEvent) || event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key === "Enter") return enter();
    const [all, page] = [points.length, Math.ceil(points.length / 20)];
    const moves = {
      ArrowLeft: -1,
      ArrowRight: 1,
      PageUp: -page,
      PageDown: page,
      Home: -all,
      End: all,
      Escape: 0,
    };
    const move = Object.entries(moves).find(([key]) => key === event.key)?.[1];
    if (move == null) return;
    event.preventDefault();
    anchor = event.shiftKey && move !== 0 ? (anchor ?? current) : null;
    current = Math.min(all - 1, Math.max(0, current + move));
    mark(anchor == null ? [] : [anchor, current].map((place) => drawn?.placed[place]?.x ?? 0));
  });

  const caption = html(
    "figcaption",
    { class: "links faint" },
    legend(points),
    html("span", {}, HELP),
  );
  const figure = html("figure", { "aria-busy": "true" }, readout, plot, caption);
  new ResizeObserver(() => {
    drawn = draw(outline, byTime, plot.getBoundingClientRect().width);
    replace(picture, drawn.shapes);
    mark();
    figure.removeAttribute("aria-busy");
  }).observe(plot);
  return figure;
}
