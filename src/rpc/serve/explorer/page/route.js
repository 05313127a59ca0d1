// A view is its URL's query, which also goes to the server as it is.

import { html } from "./dom.js";

/** @type {Record<string, string>} */
export const here = Object.fromEntries(
  [...new URLSearchParams(location.search)].filter(([, value]) => value.trim() !== ""),
);

/** @param {Query} query */
export function encode(query) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  return new URLSearchParams(given.map(([key, value]) => [key, String(value)]));
}

/**
 * @param {Query} query
 * @param {string} [section]
 */
export function url(query, section) {
  return `./?${encode(query)}${section ? `#${section}` : ""}`;
}

/**
 * @param {Query} query
 * @param {Child} text
 * @param {string} [section]
 */
export function link(query, text, section) {
  return html("a", { href: url(query, section) }, text);
}

/** @param {Child[]} items */
export function links(...items) {
  return html("p", { class: "links" }, items);
}

/**
 * The links to a listing's neighbouring pages, whose start the URL has under `key`.
 * @param {Listing<unknown>} listing
 * @param {string} key
 * @param {string} section
 * @param {Query} view
 */
export function pager({ previous, next }, key, section, view = here) {
  return links(
    previous != null && link({ ...view, [key]: previous }, "Previous page", section),
    next != null && link({ ...view, [key]: next }, "Next page", section),
  );
}

/**
 * @template {keyof Answers} Method
 * @param {Method} method
 * @param {Query} more
 * @returns {Promise<Answers[Method]>}
 */
export async function ask(method, more = {}) {
  const params = [Object.fromEntries(encode({ ...here, ...more }))];
  const response = await fetch("./", {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ jsonrpc: "2.0", id: 1, method: `explorer_${method}`, params }),
  }).catch(() => Promise.reject(new Error("The server does not answer.")));
  if (!response.ok) throw new Error(`The server refused: ${await response.text()}`);
  const { result, error } = await response.json();
  // A message begins with its reason for programs. "Pruned" would mislead where nothing was.
  if (error) throw new Error(error.message.replace(`${error.data?.reason}: `, ""));
  return result;
}
