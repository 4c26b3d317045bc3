// Drawing the timeline: three lanes over one axis of time, with alerts and the chosen range on top.

import { gridLine, roundStep } from "./chart.js";
import { svg } from "./dom.js";
import { capital, chance, counted, moment, number, period } from "./format.js";
import { LEAST_COUNT, LEVEL, whatMoved } from "./verdict.js";

const HEIGHT = 262;
const LANES = { change: [36, 88], verdict: [116, 168], volume: [196, 240] };
const LEAST_P = 1e-6;
const LABEL_PX = 190;
const LETTER_PX = 7;

/** Where times and points lie, in pixels. */
export function axis(points, width) {
  const box = { left: 42, right: width - 2 };
  const [start, end] = [points[0].since, points.at(-1).until].map(Date.parse);
  const x = (time) => {
    const share = (new Date(time) - start) / (end - start);
    return box.left + Math.min(1, Math.max(0, share)) * (box.right - box.left);
  };
  const middles = points.map(({ since, until }) => (x(since) + x(until)) / 2);
  const nearest = (at) => {
    const gaps = points.map(({ since, until }) => Math.max(x(since) - at, at - x(until)));
    return gaps.indexOf(Math.min(...gaps));
  };
  return { ...box, width, x, middles, nearest };
}

/** `spans` are ranges to mark, each with a `kind`, and perhaps a `label`. */
export function timeline(points, noun, box, spans) {
  return svg(
    "svg",
    { width: box.width, height: HEIGHT, "aria-hidden": "true" },
    svg(
      "g",
      {},
      spans.map((span) => mark(span, box)),
    ),
    changeLane(points, box),
    verdictLane(points, box),
    volumeLane(points, box, noun),
    timeLabels(points, box),
  );
}

function mark({ kind, label, since, until }, box) {
  const [x, right] = [box.x(since), until ? box.x(until) : box.right];
  if (right <= x) return null;
  const [y, bottom] = kind === "alert" ? LANES.verdict : [0, LANES.volume[1]];
  const fits = label && right - x > LETTER_PX * label.length + 4;
  return svg(
    "g",
    { class: `span ${kind}` },
    svg("rect", { x, y, width: right - x, height: bottom - y }),
    fits && svg("text", { x: right - 4, y: y + 13, "text-anchor": "end" }, label),
  );
}

/** `y` takes a share of the lane's height. */
function lane(name, box, title, draw) {
  const [top, bottom] = LANES[name];
  const y = (share) => bottom - share * (bottom - top);
  const heading = svg("text", { class: "lane", x: box.left + 4, y: top - 10 }, title);
  return svg("g", { class: name }, draw(y), heading);
}

function ceiling(highest) {
  const step = roundStep(highest, 6);
  return step * Math.ceil(highest / step);
}

function changeLane(all, box) {
  // Few records always differ a lot, so a last point that is still filling would dwarf the rest.
  const filling = all.length > 2 && all.at(-1).count < all.at(-2).count / 2;
  const points = filling ? all.slice(0, -1) : all;
  const top = ceiling(Math.max(0.001, ...points.map((point) => point.change_from_first ?? 0)));
  return lane("change", box, "Change since the first point", (y) => {
    const trace = (field) =>
      points.map((point, n) => `${box.middles[n]},${y((point[field] ?? 0) / top)}`).slice(1);
    const line = trace("change_from_first");
    const doubt = [...line, ...trace("change_from_first_lower").reverse()];
    return [
      gridLine(box, y(0), "0"),
      gridLine(box, y(1), number(top)),
      svg("polygon", { class: "band", points: doubt.join(" ") }),
      // The first place is repeated so that a line of one point shows as a dot.
      svg("polyline", { points: [line[0], ...line].join(" ") }),
    ];
  });
}

function verdictLane(points, box) {
  const share = (p) => Math.log(Math.max(p, LEAST_P)) / Math.log(LEAST_P);
  return lane("verdict", box, "p-value against the point before", (y) => [
    gridLine(box, y(0), "1"),
    gridLine(box, y(share(LEVEL)), String(LEVEL), "level"),
    gridLine(box, y(1), "≤1e-6"),
    points.map((point, n) => {
      if (!isTested(points, n)) return null;
      const [x, top] = [box.middles[n], y(share(point.p_value))];
      return svg(
        "g",
        { class: point.drifted ? "drifted" : "quiet" },
        svg("line", { x1: x, x2: x, y1: y(0), y2: top }),
        svg("circle", { cx: x, cy: top, r: point.drifted ? 4 : 2 }),
      );
    }),
  ]);
}

function volumeLane(points, box, noun) {
  const top = ceiling(Math.max(4, ...points.map((point) => point.count)));
  return lane("volume", box, `${capital(noun)}s`, (y) => [
    gridLine(box, y(0), "0"),
    gridLine(box, y(1), number(top)),
    points.map((point, n) => {
      const width = Math.max(1, 0.76 * (box.x(point.until) - box.x(point.since)));
      const height = Math.max(1, y(0) - y(point.count / top));
      const place = { x: box.middles[n] - width / 2, y: y(0) - height, width, height };
      return svg("rect", { class: "band", ...place });
    }),
  ]);
}

function timeLabels(points, box) {
  const label = (time, anchor) =>
    svg("text", { x: box.x(time), y: HEIGHT - 5, "text-anchor": anchor }, moment(time));
  let next = box.left + LABEL_PX;
  const between = points.filter(({ since }) => {
    const fits = box.x(since) >= next && box.x(since) <= box.right - LABEL_PX;
    if (fits) next = box.x(since) + LABEL_PX;
    return fits;
  });
  return svg(
    "g",
    { class: "times" },
    label(points[0].since, "start"),
    between.map(({ since }) => label(since, "middle")),
    label(points.at(-1).until, "end"),
  );
}

const isTested = (points, n) =>
  n > 0 && Math.min(points[n].count, points[n - 1].count) >= LEAST_COUNT;

/** The points from `first` to `last`, in a line. */
export function describePoints(points, first, last, noun) {
  const total = points.slice(first, last + 1).reduce((sum, point) => sum + point.count, 0);
  const range = period({ since: points[first].since, until: points[last].until });
  const { drifted, moved, p_value: p } = points[first];
  const parts = [range, counted(total, noun)];
  if (first === last && first > 0) {
    const found = drifted ? whatMoved(moved) : "no change found";
    parts.push(isTested(points, first) ? `${found} (${chance(p)})` : `too few ${noun}s to tell`);
  }
  return parts.join(" · ");
}
