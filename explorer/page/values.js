// The values of a column: to slice by, and to step through.

import * as api from "./api.js";
import { button, checkbox, fill, html, iconButton, refill, segments, set, svg } from "./dom.js";
import { amount, name, shorten, textOf } from "./format.js";
import { closePopup, popup } from "./popup.js";
import { sliced } from "./walk.js";

/** @import { Column } from "./schema.js" */
/** @import { Place, Side, Slice } from "./walk.js" */
/** @typedef {{ value: string | null, count: number }} Tally */

const MOST_OFFERED = 200;
const MOST_STEPS = 5000;
const PACE = 900;

/**
 * @param {Column} column
 * @param {string} filter
 * @param {string} rest
 * @param {string[]} parameters
 * @param {AbortSignal} [signal]
 * @returns {Promise<Tally[]>}
 */
export async function tally(column, filter, rest, parameters, signal) {
  const from = `FROM ${name(column.table.name)} ${filter && `WHERE ${filter}`}`;
  const query = `SELECT ${name(column.name)} AS __value, count(*) AS __count ${from} GROUP BY 1 ${rest}`;
  const { rows } = await api.query({ query, parameters }, signal);
  return rows.map((row) => ({ value: textOf(row.__value), count: Number(row.__count) }));
}

/**
 * Offers a column's most common values, and searches the others.
 * @param {Element} opener
 * @param {Place} place
 * @param {Slice} slice
 * @param {(place: Place) => void} move
 */
export function pickValues(opener, place, slice, move) {
  const { column } = slice;
  const [chosen, latest] = [new Set(slice.values), new api.Latest()];
  let side = slice.side;
  const list = html("div", { class: "entries" }, html("p", { class: "hint" }, "Loading…"));
  const search = html("input", {
    type: "search",
    placeholder: `Search ${column.name}`,
    "aria-label": "Search",
  });
  const sides = html("div");
  const showSides = () => {
    const choose = (/** @type {string} */ value) => {
      side = /** @type {Side} */ (value);
      showSides();
    };
    refill(
      sides,
      segments(
        "Side",
        [
          ["is", "Both"],
          ["src", "Sources"],
          ["dst", "Targets"],
        ],
        side,
        choose,
      ),
    );
  };
  if (place.across.length && !column.table.ends.length) showSides();
  const apply = () => {
    closePopup();
    move(sliced(sliced(place, { ...slice, values: [] }), { column, side, values: [...chosen] }));
  };
  list.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    apply();
  });
  const grown = popup(
    { opener },
    `Slice by ${column.key}`,
    search,
    list,
    sides,
    button("Apply", apply, { class: "primary" }),
  );

  const load = async () => {
    const [signal, wanted] = [latest.next(), search.value.toLowerCase()];
    const filter = wanted && `strpos(lower(CAST(${name(column.name)} AS VARCHAR)), $1) > 0`;
    try {
      const found = await tally(
        column,
        filter,
        `ORDER BY 2 DESC, 1 LIMIT ${MOST_OFFERED}`,
        wanted ? [wanted] : [],
        signal,
      );
      const hidden = [...chosen].filter((value) => !found.some((one) => one.value === value));
      const boxes = [...hidden.map((value) => ({ value, count: 0 })), ...found].map(({ value, count }) => {
        const text = value === null ? html("i", {}, "NULL") : html("span", {}, shorten(value, 80));
        const label = [text, count > 0 && html("small", {}, amount(count))];
        return checkbox(label, chosen.has(value), (on) => (on ? chosen.add(value) : chosen.delete(value)));
      });
      const hint =
        found.length === MOST_OFFERED
          ? "These are the most common. Search for others."
          : !found.length && "No value matches.";
      fill(list, boxes, hint && html("p", { class: "hint" }, hint));
    } catch (error) {
      if (!signal.aborted) fill(list, html("p", { class: "hint", role: "alert" }, api.messageOf(error)));
    }
    grown();
  };
  let typing = 0;
  search.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(load, 150);
  });
  load();
}

/** A slider over a dimension's values in their order, on bars that show the rows of each. */
export class Stepper {
  element = html("div", { class: "stepper", role: "group", "aria-label": "Steps", hidden: true });
  #slider = html("input", { type: "range", min: 0, "data-key": "step" });
  #bars = svg("svg", { preserveAspectRatio: "none", "aria-hidden": true });
  #buttons = html("div", { class: "row" });
  #text = html("output");
  #latest = new api.Latest();
  /** @type {Tally[]} */
  #steps = [];
  /** @type {Place | undefined} */
  #place;
  #loaded = "";
  #playing = false;
  #timer = 0;

  /** @param {(place: Place, replace: boolean) => void} move */
  constructor(move) {
    this.move = move;
    // A drag is one step for Back.
    let dragging = false;
    this.#slider.addEventListener("input", () => {
      this.#go(this.#slider.valueAsNumber, dragging);
      dragging = true;
    });
    this.#slider.addEventListener("change", () => (dragging = false));
    fill(this.element, this.#buttons, html("div", { class: "track" }, this.#bars, this.#slider), this.#text);
  }

  /** 0 stands for all values together. */
  get #position() {
    return this.#steps.findIndex((step) => step.value === this.#place?.at) + 1;
  }

  /** @param {number} position */
  #go(position, replace = false) {
    if (this.#place)
      this.move({ ...this.#place, at: this.#steps[position - 1]?.value ?? undefined }, replace);
  }

  /** @param {Place} place @param {number} version */
  async show(place, version) {
    clearTimeout(this.#timer);
    const [{ step }, key] = [place, `${version} ${place.step?.key}`];
    this.#place = place;
    this.element.hidden = !step;
    this.#playing &&= key === this.#loaded;
    if (step && key !== this.#loaded) {
      const signal = this.#latest.next();
      [this.#steps, this.#loaded] = [[], ""];
      this.#draw();
      try {
        this.#steps = await tally(
          step,
          `${name(step.name)} IS NOT NULL`,
          `ORDER BY 1 LIMIT ${MOST_STEPS}`,
          [],
          signal,
        );
      } catch (error) {
        return void (signal.aborted || fill(this.#text, api.messageOf(error)));
      }
      this.#loaded = key;
      const most = Math.max(...this.#steps.map((one) => one.count));
      set(this.#bars, { viewBox: `0 0 ${this.#steps.length + 1} 1` });
      const bars = this.#steps.map(({ count }, at) => ({
        x: at + 1.1,
        y: 1 - count / most,
        width: 0.8,
        height: count / most,
      }));
      fill(
        this.#bars,
        bars.map((bar) => svg("rect", bar)),
      );
    }
    this.#draw();
  }

  /** The next step waits for this one's picture, so a slow cube plays slowly. */
  drawn() {
    clearTimeout(this.#timer);
    if (this.#playing) this.#timer = setTimeout(() => this.#go(this.#position + 1, true), PACE);
  }

  pause() {
    clearTimeout(this.#timer);
    this.#playing = false;
    this.#draw();
  }

  #play() {
    this.#playing = true;
    this.#go(this.#position === this.#steps.length ? 1 : this.#position + 1);
  }

  #draw() {
    const [position, last, place] = [this.#position, this.#steps.length, this.#place];
    if (!place?.step) return;
    this.#playing &&= position < last;
    refill(
      this.#buttons,
      this.#playing
        ? iconButton("pause", "Pause", () => this.pause(), { "data-key": "play" })
        : iconButton("play", "Play", () => this.#play(), { "data-key": "play", disabled: !last }),
      iconButton("left", "Previous step", () => this.#go(position - 1), { disabled: position === 0 }),
      iconButton("right", "Next step", () => this.#go(position + 1), { disabled: position === last }),
    );
    const value = place.at ?? "all";
    set(this.#slider, { max: last, "aria-label": place.step.key, "aria-valuetext": value });
    this.#slider.valueAsNumber = position;
    // The thumb stops over the middle of each bar.
    this.#slider.style.setProperty("--steps", String(last + 1));
    [...this.#bars.children].forEach((bar, at) => bar.classList.toggle("current", at + 1 === position));
    const capped = last === MOST_STEPS ? `, the first ${amount(last)}` : "";
    fill(this.#text, html("small", {}, place.step.name + capped), html("strong", {}, shorten(value, 24)));
  }
}
