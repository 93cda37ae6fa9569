// Lines over time, and bars. Both axes of amounts start at 0, so that a small difference looks small.

import { html, set, svg, widthOf } from "./dom.js";
import { amount, brief, compare, numberOf, shorten, textOf } from "./format.js";
import { hideTip, showTip } from "./popup.js";

/** @typedef {{ name: string, colour: string, points: [time: unknown, value: unknown][] }} Series */

/** A line with more points than this has no dots. */
const MOST_DOTS = 60;
const BAR = 24;
export const DAY = 86_400_000;
const ISO = /^\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:[\d.]+)?(Z|[-+]\d\d:\d\d)?)?)?$/;

/**
 * The milliseconds of an ISO date or time, or of a number like 202503 or 20250301. One with no zone is read in UTC,
 * where all days are equally long.
 * @param {unknown} value
 */
export function instantOf(value) {
  const digits = /^((?:19|20)\d\d)(0[1-9]|1[0-2])(\d\d)?$/.exec(
    typeof value === "number" ? String(value) : "",
  );
  const text = digits ? digits.slice(1).filter(Boolean).join("-") : value;
  const parts = typeof text === "string" ? ISO.exec(text) : null;
  const instant = parts ? Date.parse(parts[0].replace(" ", "T") + (parts[2] && !parts[4] ? "Z" : "")) : NaN;
  return Number.isNaN(instant) ? null : instant;
}

/**
 * Each distinct time in order, with its name and where it lies. What is neither time nor number is evenly spaced.
 * @param {unknown[]} times
 */
function timeline(times) {
  const all = [...new Map(times.map((time) => [textOf(time) ?? "", time]))];
  const read = [instantOf, numberOf].find((read) => all.every(([, time]) => read(time) !== null));
  all.sort(([, a], [, b]) => (read ? Number(read(a)) - Number(read(b)) : compare(a, b)));
  const midnight = /T00:00:00(Z|[-+][\d:]+)?$/;
  const days = all.every(([key]) => midnight.test(key));
  return all.map(([key, time], at) => ({
    key,
    name: days ? key.replace(midnight, "") : key,
    at: read?.(time) ?? at,
  }));
}

/**
 * Round values that span these and 0.
 * @param {number[]} values
 * @param {number} most
 */
function ticksOf(values, most) {
  const [low, high] = [
    values.reduce((a, b) => Math.min(a, b), 0),
    values.reduce((a, b) => Math.max(a, b), 0),
  ];
  const least = Math.max((high - low || 1) / most, Number(values.every(Number.isInteger)));
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
  const first = Math.floor(low / step);
  return Array.from(
    { length: Math.max(2, Math.ceil(high / step) - first + 1) },
    (_, at) => (first + at) * step,
  );
}

/**
 * @param {object} plot
 * @param {string} plot.title
 * @param {Series[]} plot.series None of whose times is NULL.
 * @param {0 | null} plot.missing The value at a time that a series lacks. NULL breaks its line.
 * @param {number} [plot.step] From one time to the next. By default the least that occurs.
 * @param {{ width: number, height: number }} room
 */
export function lineChart({ title, series, missing, step }, { width, height }) {
  const times = timeline(series.flatMap(({ points }) => points.map(([time]) => time)));
  const known = series.map(({ points }) => new Map(points.map(([time, value]) => [textOf(time), value])));
  /** @param {number} line @param {string} key */
  const valueOf = (line, key) => (known[line].has(key) ? known[line].get(key) : missing);
  const amounts = series.flatMap(({ points }) => points.flatMap(([, value]) => numberOf(value) ?? []));
  const ticks = ticksOf(amounts, Math.max(2, height / 50));
  const [left, right] = [Math.max(...ticks.map((tick) => widthOf(brief(tick), 11))) + 14, width - 16];
  const [top, bottom] = [30, height - 24];
  const [first, last] = [times[0].at, times[times.length - 1].at];
  /** @param {number} at */
  const x = (at) => left + 12 + (right - left - 24) * (last > first ? (at - first) / (last - first) : 0.5);
  /** @param {number} value */
  const y = (value) => bottom - ((bottom - top) * (value - ticks[0])) / (ticks[ticks.length - 1] - ticks[0]);
  const pace =
    step ?? times.slice(1).reduce((least, time, at) => Math.min(least, time.at - times[at].at), Infinity);

  const lines = series.map(({ name, colour }, line) => {
    const points = times.flatMap(({ key, at }, next) => {
      const before = times[next - 1]?.at ?? at;
      const gap = at > before && at - before > 1.5 * pace ? [before + pace, at - pace] : [];
      return [...gap.map((at) => ({ at, value: missing })), { at, value: numberOf(valueOf(line, key)) }];
    });
    // With round ends, the `h0` makes a point that stands alone a dot.
    const path = points.map(({ at, value }, next) =>
      value === null
        ? ""
        : `${(points[next - 1]?.value ?? null) === null ? "M" : "L"}${x(at).toFixed(1)} ${y(value).toFixed(1)}h0`,
    );
    const dots = (times.length <= MOST_DOTS ? times : []).map(({ key, at, name: when }) => {
      const value = numberOf(valueOf(line, key));
      const label = `${name}, ${when}: ${amount(valueOf(line, key))}`;
      return (
        value !== null &&
        svg("circle", { class: "swatch", cx: x(at), cy: y(value), r: 3, "aria-label": label })
      );
    });
    return svg("g", { class: colour }, svg("path", { class: "series", d: path.join("") }), dots);
  });
  let taken = -Infinity;
  const names = times.map(({ name, at }) => {
    const half = widthOf(shorten(name, 25), 11) / 2;
    const middle = Math.min(Math.max(x(at), half + 2), width - half - 2);
    if (middle - half < taken + 24) return null;
    taken = middle + half;
    return svg(
      "g",
      {},
      svg("path", { class: "rule", d: `M${x(at)} ${bottom}v4` }),
      svg("text", { class: "tick", x: middle, y: bottom + 13, "text-anchor": "middle" }, shorten(name, 25)),
    );
  });

  const cursor = svg("path", { class: "cursor" });
  let current = -1;
  /** @param {number} position @param {MouseEvent} [event] */
  const point = (position, event) => {
    current = Math.max(0, Math.min(times.length - 1, position));
    const { key, name, at } = times[current];
    set(cursor, { d: `M${x(at)} ${top}V${bottom}` });
    const facts = series.flatMap((one, line) => [
      html("dt", {}, shorten(one.name, 40)),
      html("dd", {}, amount(valueOf(line, key))),
    ]);
    showTip(event ?? cursor, [html("strong", {}, name), html("dl", {}, facts)]);
  };
  const leave = () => {
    set(cursor, { d: null });
    hideTip();
  };
  /** @type {SVGSVGElement} */
  const picture = svg(
    "svg",
    {
      ...{ class: "chart", role: "group", "aria-label": title, tabindex: 0, width, height },
      onpointermove: (event) => {
        const offset = event.clientX - picture.getBoundingClientRect().left;
        const away = times.map(({ at }) => Math.abs(x(at) - offset));
        point(
          away.reduce((best, distance, at) => (distance < away[best] ? at : best), 0),
          event,
        );
      },
      onkeydown: (event) => {
        const to = new Map([
          ["ArrowLeft", current - 1],
          ["ArrowRight", current + 1],
          ["Home", 0],
          ["End", Infinity],
        ]).get(event.key);
        if (to === undefined) return;
        event.preventDefault();
        point(to);
      },
      onpointerleave: leave,
      onblur: leave,
    },
    svg("text", { class: "title", x: 0, y: 10 }, title),
    ticks.flatMap((tick) => [
      svg("path", { class: tick ? "rule" : "rule zero", d: `M${left} ${y(tick)}H${right}` }),
      svg("text", { class: "tick", x: left - 6, y: y(tick), "text-anchor": "end" }, brief(tick)),
    ]),
    names,
    cursor,
    lines,
  );
  return picture;
}

/**
 * One below the other, in the order given.
 * @param {string} title
 * @param {{ name: string, value: unknown, colour: string }[]} bars
 * @param {number} width
 */
export function barChart(title, bars, width) {
  const values = bars.map((bar) => numberOf(bar.value) ?? 0);
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  const names = bars.map((bar) => shorten(bar.name, width < 600 ? 20 : 44));
  const left = Math.max(...names.map((name) => widthOf(name))) + 10;
  const room = Math.max(
    40,
    width - left - Math.max(...bars.map((bar) => widthOf(amount(bar.value), 11))) - 24,
  );
  /** @param {number} value */
  const x = (value) => left + (room * (value - low)) / (high - low || 1);
  const rows = bars.map(({ name, value, colour }, at) => {
    const [from, to] = [x(Math.min(0, values[at])), x(Math.max(0, values[at]))];
    return svg(
      "g",
      {
        class: "bar-row",
        transform: `translate(0 ${26 + (at + 0.5) * BAR})`,
        role: "img",
        "aria-label": `${name}: ${amount(value)}`,
      },
      svg("text", { x: left - 8, "text-anchor": "end" }, names[at]),
      svg("rect", { class: `swatch ${colour}`, x: from, y: 3 - BAR / 2, width: to - from, height: BAR - 6 }),
      svg("text", { class: "tick", x: to + 6 }, amount(value)),
    );
  });
  const height = 30 + bars.length * BAR;
  return svg(
    "svg",
    { class: "chart", role: "group", "aria-label": title, width, height },
    svg("text", { class: "title", x: 0, y: 10 }, title),
    svg("path", { class: "rule zero", d: `M${x(0)} 24V${height}` }),
    rows,
  );
}
