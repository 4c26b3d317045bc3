// What is asked about the chosen keys, and in which order.

import { COLUMNS } from "./drift.js";
import { EVENTS_SHOWN } from "./events.js";
import { paceOf, Question } from "./question.js";
import { changeOf, monitorState } from "./ranking.js";
import { sides } from "./sides.js";

const TOP = { rows: 10, items: 20 };
const POINTS = 60;
const ALERT_RECORDS = 100;
// For these the worker reads a topic, which costs more than the time of the answer shows.
const TOPIC_LEAST_S = 10;
const TOPIC_MOST_S = 60;

export const questions = {
  timeline: new Question("timeline"),
  explanation: new Question("drift"),
  comparison: new Question("drift"),
  summary: new Question("summary"),
  alerts: new Question("alerts"),
  anomalies: new Question("anomalies"),
};

const whole = ({ key, prefix, since, until }) => ({ key, prefix, since, until });
const chosen = (view) => ({
  ...whole(view),
  ...(view.from && { since: view.from, until: view.to }),
});

// The route takes no prefix, so `chosenAlerts` applies it.
const alertKeys = ({ key, prefix }) => (prefix ? [] : key);

/** Tells whether anything has to be asked anew. */
export function aimInquiry({ name }, view) {
  const subjects = {
    timeline: whole(view),
    explanation: { ...whole(view), from: view.from, to: view.to, against: view.against },
    comparison: { ...chosen(view), vs: view.vs },
    summary: chosen(view),
    alerts: { key: alertKeys(view) },
    anomalies: chosen(view),
  };
  return Object.entries(subjects)
    .map(([each, subject]) => questions[each].about(name, subject))
    .includes(true);
}

/** The topic has a record for each change of state, newest first. This keeps each alert's last. */
export function chosenAlerts({ key: keys, prefix }) {
  const all = questions.alerts.data?.alerts ?? [];
  return all
    .filter((alert, n) => all.findIndex(({ id }) => id === alert.id) === n)
    .filter(({ key }) => !prefix || key.startsWith(prefix) || keys.includes(key));
}

/** The alert that is firing for the chosen key, if there is just one key. */
export function firingAlert({ key, prefix }) {
  if (key.length !== 1 || prefix) return null;
  const listed = changeOf(key[0]);
  if (listed) return listed.drifted ? listed : null;
  return chosenAlerts({ key, prefix }).find(({ state }) => state === "firing");
}

export function comparedSides(view) {
  const points = questions.timeline.data?.points;
  return points?.length ? sides(points, view, firingAlert(view)?.since) : null;
}

function awaitsAlert(view) {
  const isChosen = (key) =>
    view.key.length ? view.key.includes(key) : key.startsWith(view.prefix);
  const heard = chosenAlerts(view).filter(({ state }) => state === "firing");
  return monitorState().keys.some(isChosen) !== heard.length > 0;
}

/** One at a time, from the top of the page down. */
export async function inquire(stream, view, signal, draw) {
  const pace = paceOf(stream, view);
  const ask = async (name, fields, own) => {
    if (fields) await questions[name].ask(fields, { ...pace, ...own }, signal);
    else questions[name].forget();
    draw();
  };
  await ask("timeline", stream.window && { ...whole(view), points: POINTS });
  // The other answers would be refused for the same reason.
  if (questions.timeline.answer?.status === 404) return;

  const pair = !view.vs && comparedSides(view);
  const baseline = pair && {
    baseline_since: pair.baseline.since,
    baseline_until: pair.baseline.until,
  };
  // Only late records can change a range that is over.
  const over = Date.parse(view.to) < Date.parse(stream.stream_time);
  const slowly = { leastS: over ? TOPIC_LEAST_S : 0 };
  await ask(
    "explanation",
    pair && { ...whole(view), ...pair.current, ...baseline, top: COLUMNS },
    slowly,
  );
  await ask(
    "comparison",
    view.vs && { ...chosen(view), baseline_key: view.vs, top: COLUMNS },
    slowly,
  );
  await ask("summary", { ...chosen(view), top: TOP[stream.kind] }, slowly);
  await ask("alerts", stream.monitor && { key: alertKeys(view), limit: ALERT_RECORDS }, {
    stamp: [monitorState().firing, monitorState().keys.sort()],
    // An alert is stored first, and reaches the topic a moment later.
    mostS: awaitsAlert(view) ? TOPIC_LEAST_S : TOPIC_MOST_S,
  });
  await ask("anomalies", stream.anomalies > 0 && { ...chosen(view), limit: EVENTS_SHOWN }, {
    stamp: stream.anomalies,
    leastS: TOPIC_LEAST_S,
  });
}
