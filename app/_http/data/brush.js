// Choosing on the timeline, by mouse, finger or keyboard.

import { byId, show } from "./dom.js";
import { axis, describePoints, timeline } from "./timeline.js";
import { change, currentView, NOTHING_CHOSEN } from "./view.js";

const HINT = "Click a point to explain it, or drag to choose a range.";
const KEYS_HINT = "Arrows move, Shift extends, Enter chooses and Escape clears.";
// A finger wobbles, and a tap should still choose one point.
const DRAG_PX = 5;

let latest = null;
// What is drawn. It stays as it is during a drag, so that nothing moves under the pointer.
let drawn = null;
// The two ends, each the start of a point. Times survive a refresh, which numbers would not.
let cursor = null;
let pressedAt = null;

/** Takes `points`, their `noun` and the `spans` to mark. */
export function showTimeline(chart) {
  latest = chart;
  draw();
}

function draw() {
  if (!latest) return;
  if (pressedAt === null)
    drawn = { ...latest, box: axis(latest.points, byId("chart").clientWidth) };
  const { points, noun, box, spans } = drawn;
  const marked = cursor && { kind: "cursor", ...cursorRange() };
  show(byId("chart"), timeline(points, noun, box, marked ? [...spans, marked] : spans));
  const hint = byId("chart").matches(":focus-visible") ? KEYS_HINT : HINT;
  show(byId("readout"), cursor ? describePoints(points, ...ends(), noun) : hint);
}

const indexOf = (time) =>
  Math.max(
    0,
    drawn.points.findLastIndex(({ since }) => Date.parse(since) <= Date.parse(time)),
  );
const ends = () => [cursor.anchor, cursor.head].map(indexOf).sort((a, b) => a - b);

function cursorRange() {
  const [first, last] = ends();
  return { since: drawn.points[first].since, until: drawn.points[last].until };
}

function moveTo(index, extend) {
  const head = drawn.points[Math.min(Math.max(index, 0), drawn.points.length - 1)].since;
  cursor = { anchor: extend ? cursor.anchor : head, head };
  draw();
}

function choose() {
  const { since: from, until: to } = cursorRange();
  change({ from, to });
}

function release() {
  [cursor, pressedAt] = [null, null];
  draw();
}

function onKey(event) {
  if (event.key === "Escape") {
    if (pressedAt === null) change(NOTHING_CHOSEN);
    return release();
  }
  if (!latest || event.altKey || event.ctrlKey || event.metaKey) return;
  const last = drawn.points.length - 1;
  const start = cursor?.head ?? (currentView().from || drawn.points[last].since);
  const at = indexOf(start);
  const target = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: last }[event.key];
  const chooses = event.key === "Enter" || event.key === " ";
  if (target === undefined && !chooses) return;
  event.preventDefault();
  cursor ??= { anchor: start, head: start };
  if (chooses) choose();
  else moveTo(target, event.shiftKey);
}

export function listenToTimeline() {
  const chart = byId("chart");
  const under = (event) => drawn.box.nearest(event.clientX - chart.getBoundingClientRect().left);
  chart.addEventListener("pointerdown", (event) => {
    if (!latest || event.button !== 0 || !event.isPrimary) return;
    chart.setPointerCapture(event.pointerId);
    moveTo(under(event), false);
    pressedAt = event.clientX;
  });
  chart.addEventListener("pointermove", (event) => {
    if (!latest || !event.isPrimary) return;
    if (pressedAt === null) moveTo(under(event), false);
    else
      moveTo(
        Math.abs(event.clientX - pressedAt) < DRAG_PX ? indexOf(cursor.anchor) : under(event),
        true,
      );
  });
  chart.addEventListener("pointerup", () => {
    if (pressedAt === null) return;
    choose();
    release();
  });
  for (const name of ["pointercancel", "pointerleave", "blur"])
    chart.addEventListener(name, release);
  chart.addEventListener("focus", draw);
  chart.addEventListener("keydown", onKey);
}
