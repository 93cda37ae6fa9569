// What floats above the page: one popup at a time, for menus and cards, and the tip that follows the pointer.

import { button, fill, html } from "./dom.js";

/** @import { Child } from "./dom.js" */
/** @typedef {{ text: string, note?: string, heading?: string, act: () => void }} Item */

const MARGIN = 8;
/** A longer menu gets a search box. */
const SHORT_MENU = 12;

const tip = html("div", { class: "tip", role: "tooltip", hidden: true });
/** @type {{ element: HTMLElement, opener: Element } | null} */
let open = null;

/** @param {Element | MouseEvent} at */
function boxOf(at) {
  return at instanceof Element ? at.getBoundingClientRect() : new DOMRect(at.x + 10, at.y - 8, 0, 20);
}

/**
 * Below `box` if there is room, else above, else beside it.
 * @param {HTMLElement} element
 * @param {DOMRect} box
 */
function place(element, box) {
  const { width, height } = element.getBoundingClientRect();
  let [left, top] = [box.left, box.bottom + 4];
  if (top + height > innerHeight - MARGIN) top = box.top - height - 4;
  if (top < MARGIN) {
    left = box.right + width + MARGIN < innerWidth ? box.right + 4 : box.left - width - 4;
    top = Math.min(box.top, innerHeight - height - MARGIN);
  }
  element.style.left = `${Math.max(MARGIN, Math.min(left, innerWidth - width - MARGIN))}px`;
  element.style.top = `${Math.max(MARGIN, top)}px`;
}

/** @param {Element | MouseEvent} at @param {Child[]} content */
export function showTip(at, content) {
  if (open) return;
  document.body.append(tip);
  fill(tip, content);
  tip.hidden = false;
  place(tip, boxOf(at));
}

export function hideTip() {
  tip.hidden = true;
}

export function closePopup() {
  hideTip();
  if (!open) return;
  const { element, opener } = open;
  open = null;
  if (element.contains(document.activeElement))
    /** @type {HTMLElement} */ (opener).focus({ preventScroll: true });
  element.remove();
}

/** @param {KeyboardEvent} event @param {HTMLElement} element */
function moveFocus(event, element) {
  const step = { ArrowDown: 1, ArrowUp: -1, Tab: event.shiftKey ? -1 : 1 }[event.key];
  if (!step || (event.key !== "Tab" && /** @type {Element} */ (event.target).matches("select, [list]")))
    return;
  event.preventDefault();
  const stops = /** @type {HTMLElement[]} */ ([
    ...element.querySelectorAll(":is(button, input, select):enabled"),
  ]);
  const at = stops.findIndex((stop) => stop === document.activeElement);
  stops.at((at + step) % stops.length)?.focus();
}

/**
 * Opens beside the pointer if that is given, and gives a function to call when the content has grown.
 * @param {{ opener: Element, at?: MouseEvent }} source
 * @param {string} label
 * @param {Child[]} content
 */
export function popup({ opener, at }, label, ...content) {
  closePopup();
  const element = html("div", { class: "popup", role: "dialog", "aria-label": label, tabindex: -1 }, content);
  element.addEventListener("keydown", (event) => moveFocus(event, element));
  document.body.append(element);
  open = { element, opener };
  const box = boxOf(at ?? opener);
  place(element, box);
  /** @type {HTMLElement} */ (element.querySelector("input, button") ?? element).focus({
    preventScroll: true,
  });
  return () => place(element, box);
}

/** @param {Item[]} items */
export function entries(items) {
  return items.flatMap(({ text, note, heading, act }, at) => [
    heading !== items[at - 1]?.heading && heading ? html("h3", {}, heading) : null,
    button(
      [html("span", {}, text), note && html("small", {}, note)],
      () => {
        closePopup();
        act();
      },
      { class: "entry" },
    ),
  ]);
}

/** @param {Element} opener @param {string} label @param {Item[]} items */
export function menu(opener, label, items) {
  const list = html("div", { class: "entries" });
  const search = html("input", { type: "search", placeholder: "Search", "aria-label": "Search" });
  const narrow = () => {
    const wanted = search.value.toLowerCase();
    const found = items.filter((item) => `${item.text} ${item.heading ?? ""}`.toLowerCase().includes(wanted));
    fill(list, found.length ? entries(found) : html("p", { class: "hint" }, "Nothing to choose."));
  };
  search.addEventListener("input", narrow);
  search.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    list.querySelector("button")?.click();
  });
  narrow();
  popup({ opener }, label, items.length > SHORT_MENU && search, list);
}

addEventListener("keydown", (event) => event.key === "Escape" && closePopup());
addEventListener("pointerdown", (event) => {
  if (!open?.element.contains(/** @type {Node} */ (event.target))) closePopup();
});
