import { addressView } from "./address.js";
import { blockView } from "./block.js";
import { failure, heading, replace } from "./dom.js";
import { findView, labelView } from "./find.js";
import { ask, here, url } from "./route.js";
import { startView } from "./start.js";

/** @returns {Promise<Child>} */
async function view() {
  if (here.address) return addressView();
  if (here.block) return blockView();
  if (here.find) return findView();
  if (here.label) return labelView();
  if (!here.q) return startView();
  location.replace(url({ [await ask("search")]: here.q.trim() }));
  return new Promise(() => {});
}

const main = document.querySelector("main");
const search = document.querySelector("input");
if (main && search) {
  search.value = here.find ?? here.label ?? "";
  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
    event.preventDefault();
    search.select();
    search.focus();
  });
  const content = await view().catch((error) => {
    search.value = here.block ?? search.value;
    return [heading("No answer"), failure(error)];
  });
  replace(main, content);
  main.removeAttribute("aria-busy");
}
