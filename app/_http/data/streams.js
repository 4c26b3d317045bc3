// The list of streams, with each one's rate, lag and dead letters.

import { byId, html, show } from "./dom.js";
import { count, counted, noun, number } from "./format.js";
import { linkTo } from "./view.js";

const RATE_SPAN_MS = 20_000;
const readings = new Map();

/** Remember each stream's count: a rate is the difference between two readings. */
export function noteCounts(streams) {
  const now = performance.now();
  for (const { name, count } of streams) {
    // A count falls only when the stream is reset.
    const kept = (readings.get(name) ?? []).filter(
      (reading) => now - reading.at < RATE_SPAN_MS && reading.count <= count,
    );
    readings.set(name, [...kept, { at: now, count }]);
  }
}

function rate(name) {
  const [first, last] = [readings.get(name)[0], readings.get(name).at(-1)];
  const seconds = (last.at - first.at) / 1000;
  return seconds < 1 ? "…" : `${number((last.count - first.count) / seconds)}/s`;
}

const trouble = (n, what) => n > 0 && [" · ", html("span", { class: "bad" }, counted(n, what))];

/** The list scrolls sideways if it is too long. */
export function revealChosenStream() {
  const list = byId("streams");
  const card = list.querySelector("[aria-current]");
  if (card) list.scrollLeft = card.offsetLeft - (list.clientWidth - card.offsetWidth) / 2;
}

export function showStreams(streams, chosen) {
  const cards = streams.map(({ name, ...stream }) =>
    html(
      "a",
      { class: "card", href: linkTo({ stream: name }), "aria-current": name === chosen && "page" },
      html("strong", {}, name),
      html("span", { class: "muted" }, counted(stream.count, noun(stream))),
      html(
        "p",
        { class: "note" },
        `${rate(name)} · lag ${count(stream.lag)}`,
        trouble(stream.dead_letters, "dead letter"),
        trouble(stream.warnings.length, "warning"),
      ),
    ),
  );
  show(byId("streams"), cards);
}
