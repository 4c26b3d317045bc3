// Finding a stream's keys: by change if it has a monitor, or else by volume.

import { paceOf, Question } from "./question.js";

export const KEYS_SHOWN = 50;
// The most changed keys need not be the busiest, so more volumes are asked for than are shown.
const VOLUMES = 2000;
// The monitor judges a window some time after its last record, when the counts are still again.
const MONITOR_S = 15;
const LEAST_S = 5;
const WAIT_MS = 600;

const changes = new Question("changes");
// This one reads the counts of every key in every window.
const busiest = new Question("keys", { share: 1 / 30 });
const named = new Question("keys");

export const byChange = (stream, view) => Boolean(stream.monitor) && view.order !== "count";

/** Tells which of the two loads has to start anew. */
export function aimRanking({ name }, { find, since, until }) {
  named.about(name, { find });
  return {
    changes: changes.about(name, { find, since }),
    volumes: busiest.about(name, { find, since, until }),
  };
}

export async function loadChanges(stream, view, signal, draw) {
  if (!stream.monitor) return;
  const fields = { prefix: view.find, since: view.since, limit: KEYS_SHOWN };
  await changes.ask(fields, { ...paceOf(stream, view), leastS: LEAST_S, mostS: MONITOR_S }, signal);
  draw();
}

export async function loadVolumes(stream, view, signal, draw) {
  const { find: prefix, since, until } = view;
  const pace = { ...paceOf(stream, view), leastS: LEAST_S };
  const limit = stream.monitor ? VOLUMES : KEYS_SHOWN;
  const ranked = busiest.ask({ prefix, order: "count", since, until, limit }, pace, signal);
  // If that is slow, the keys are listed by name meanwhile.
  await Promise.race([ranked, new Promise((resolve) => setTimeout(resolve, WAIT_MS))]);
  const byName = () => named.ask({ prefix, limit: KEYS_SHOWN }, pace, signal).then(draw);
  await Promise.all([ranked, busiest.data ? null : byName()]);
  draw();
}

/** What the monitor last said of a key, if it is in the list. */
export const changeOf = (key) => changes.data?.keys.find((entry) => entry.key === key);

/** How many alerts are `firing`, the listed `keys` that they are for, and how far judging is. */
export function monitorState() {
  const { keys = [], firing = 0, warnings = [], judged_until: judgedUntil } = changes.data ?? {};
  const drifting = keys.filter(({ drifted }) => drifted).map(({ key }) => key);
  return { firing, keys: drifting, warnings, judgedUntil };
}

/**
 * Null while loading. `entries` have `key`, and where known the monitor's `change` and the `volume`,
 * which may be only `atMost`.
 */
export function ranking(stream, view) {
  const listed = (byChange(stream, view) && changes.data?.keys) || [];
  // Keys without a score, such as those still learning, are better ranked by volume.
  const judged = listed.filter((entry) => entry.drifted || entry.score > 0).map(({ key }) => key);
  const rest = busiest.data ?? named.data;
  const failed = (question) => !question.outdated && question.answer?.error;
  const problem =
    (failed(changes) && `No verdicts: ${failed(changes)}`) ||
    (failed(busiest) && `No volumes: ${failed(busiest)}`);
  // Otherwise the list would reorder itself under the pointer.
  const waiting = byChange(stream, view) && changes.outdated;
  if (waiting || (!rest && !judged.length && !problem)) return null;

  const { keys: counted = [], counts } = busiest.data ?? {};
  const volumes = new Map(counted.map((key, n) => [key, counts[n]]));
  const cutOff = counted.length >= VOLUMES;
  const entry = (key) => ({
    key,
    change: changeOf(key),
    volume: volumes.get(key) ?? (cutOff ? counts.at(-1) : counts && 0),
    atMost: cutOff && !volumes.has(key),
  });
  return {
    entries: [...new Set([...judged, ...(rest?.keys ?? [])])].slice(0, KEYS_SHOWN).map(entry),
    unranked: !judged.length && !busiest.data,
    // If not, a key that the monitor did not list may still have been judged.
    allJudged: changes.data?.keys.length < KEYS_SHOWN,
    problem,
  };
}
