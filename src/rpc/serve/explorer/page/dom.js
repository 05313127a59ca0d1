// Building elements. Text only ever becomes a text node, so nothing that is stored can be markup.

/**
 * @template {Element} E
 * @param {E} element
 * @param {Query} attributes
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null) element.setAttribute(name, String(value));
  }
  for (const child of children) {
    if (Array.isArray(child)) fill(element, {}, child);
    else if (child instanceof Node) element.append(child);
    else if (child != null && child !== false) element.append(String(child));
  }
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Query} attributes
 * @param {Child[]} children
 */
export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Query} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @param {Element} element
 * @param {Child[]} children
 */
export function replace(element, ...children) {
  element.replaceChildren();
  fill(element, {}, children);
}

/**
 * Text from outside, whose direction marks must not reach the text around it.
 * @param {string} text
 */
export function foreign(text) {
  return html("bdi", {}, text.replace(/[\u202a-\u202e\u2066-\u2069]/g, "\ufffd"));
}

/**
 * @param {string} text
 * @param {Child} name
 */
export function heading(text, name = null) {
  document.title = `${text} · blockseek`;
  return html("h1", {}, name ?? text);
}

/**
 * @param {[Child, Child][]} facts
 * @param {Query} attributes
 */
export function definitions(facts, attributes = {}) {
  const known = facts.filter(([, value]) => value != null);
  const terms = known.map(([term, value]) => [html("dt", {}, term), html("dd", {}, value)]);
  return html("dl", attributes, terms);
}

/** @param {string[]} sentences */
export function notes(sentences) {
  const capital = (/** @type {string} */ text) => text.replace(/^[a-z]/, (it) => it.toUpperCase());
  return sentences.map((text) => html("p", { class: "note" }, foreign(capital(text))));
}

/** The columns that hold numbers, which are set flush right. */
const NUMERIC = /^(Before|After|Difference|Balance|Nonce|Last known|Found)$/;

/**
 * A column that is empty in every row is left out.
 * @template Row
 * @param {Row[]} rows
 * @param {Record<string, (row: Row) => Child>} columns
 * @param {string} none
 * @param {(row: Row, place: number) => Child} [title] A heading for the rows from this one on.
 */
export function table(rows, columns, none, title = () => null) {
  if (rows.length === 0) return html("p", { class: "faint" }, none);
  const shown = Object.entries(columns)
    .map(([name, read]) => ({ name, cells: rows.map(read) }))
    .filter(({ cells }) => cells.some((cell) => cell != null));
  const kind = (/** @type {string} */ name) => (NUMERIC.test(name) ? "numeric" : null);
  const names = shown.map(({ name }) => html("th", { scope: "col", class: kind(name) }, name));
  const lines = rows.map((row, place) => {
    const cells = shown.map(({ name, cells }) => {
      const content = cells[place] != null && html("div", {}, cells[place]);
      return html("td", { "data-column": name, class: kind(name) }, content);
    });
    const above = title(row, place);
    return [
      above && html("tr", { class: "title" }, html("th", { colspan: shown.length }, above)),
      html("tr", {}, cells),
    ];
  });
  const head = html("thead", {}, html("tr", {}, names));
  const whole = html("table", {}, head, html("tbody", {}, lines));
  // Every fraction gets the room of the longest, which puts the decimal points in line.
  const fractions = [...whole.querySelectorAll(".fraction")];
  const places = Math.max(0, ...fractions.map((it) => it.textContent.length));
  whole.style.setProperty("--places", String(places));
  return html("div", { class: "scrolls" }, whole);
}

/**
 * A button that copies `text`.
 * @param {string} text
 * @param {string} what
 */
export function copyButton(text, what) {
  const icon = svg("path", { d: "M5.5 5.5h8v8h-8zM10.5 5.5v-3h-8v8h3" });
  const label = { title: `Copy ${what}`, "aria-label": `Copy ${what}` };
  const picture = svg("svg", { viewBox: "0 0 16 16", "aria-hidden": "true" }, icon);
  const button = html("button", { type: "button", class: "copy", ...label }, picture);
  button.addEventListener("click", async (event) => {
    // Inside a <summary>, a click would also open it.
    event.preventDefault();
    // A page that is served over plain HTTP to another machine has no `navigator.clipboard`.
    if (navigator.clipboard) await navigator.clipboard.writeText(text);
    else copyBySelection(text, button);
    icon.setAttribute("d", "M2.5 8.5l4 4 7-8");
  });
  return button;
}

/**
 * @param {string} text
 * @param {HTMLElement} button
 */
function copyBySelection(text, button) {
  const field = html("textarea", {}, text);
  button.after(field);
  field.select();
  document.execCommand("copy");
  field.remove();
  button.focus();
}

/** @param {unknown} error */
export function failure(error) {
  const text = error instanceof Error ? error.message : String(error);
  return html("p", { class: "error", role: "alert" }, foreign(text));
}

/**
 * A part of a view that loads, and may fail, on its own.
 * @param {string} id
 * @param {Child} title
 * @param {() => Promise<Child>} load
 */
export function section(id, title, load) {
  const body = html("div", {}, html("p", { class: "faint" }, "Loading…"));
  const whole = html("section", { id, "aria-busy": "true" }, html("h2", {}, title), body);
  load()
    .catch(failure)
    .then((content) => {
      replace(body, content);
      whole.removeAttribute("aria-busy");
      // The browser looked for the fragment before this was there.
      if (location.hash !== `#${id}`) return;
      whole.scrollIntoView({ block: "nearest" });
      const target = whole.querySelector("svg[tabindex], a");
      if (target instanceof HTMLElement || target instanceof SVGElement) target.focus();
    });
  return whole;
}
