// The recent alerts and anomalies. Each links to its key at its time.

import { html, state } from "./dom.js";
import { apart, chance, columnName, moment, number, period, text } from "./format.js";
import { linkWith, NOTHING_CHOSEN, onlyKey } from "./view.js";

export const EVENTS_SHOWN = 8;

function table(headings, rows) {
  const line = (tag, cells) =>
    html(
      "tr",
      {},
      cells.map((cell) => html(tag, {}, cell)),
    );
  return html(
    "table",
    { class: "events" },
    html("thead", {}, line("th", headings)),
    html(
      "tbody",
      {},
      rows.map((cells) => line("td", cells)),
    ),
  );
}

const keyLink = (key, since, until) => {
  const range = since && until ? { from: since, to: until } : NOTHING_CHOSEN;
  return html("a", { href: linkWith({ ...onlyKey(key), ...range }), title: text(key) }, text(key));
};

export function alerts(list) {
  const rows = list.slice(0, EVENTS_SHOWN).map((alert) => {
    const firing = alert.state === "firing";
    return [
      keyLink(alert.key, alert.since, !firing && alert.until),
      html(
        "span",
        { class: firing ? "badge" : "muted" },
        firing ? "Firing" : `Resolved${alert.reason ? `, ${alert.reason}` : ""}`,
      ),
      firing ? `since ${moment(alert.since)}` : period(alert),
      `${alert.moved.join(", ")} (${chance(alert.p_value)})`,
    ];
  });
  if (!rows.length) return state("empty", "No recent alerts.");
  return table(["Key", "State", "When", "Moved"], rows);
}

export function anomalies(answer, { window }) {
  const rows = answer.anomalies.map((anomaly) => {
    const {
      key,
      time_ms: at,
      columns: [cause],
    } = anomaly;
    const start = window && at !== null && at - (at % (1000 * window));
    const range = start
      ? [start, start + 1000 * window].map((ms) => new Date(ms).toISOString())
      : [];
    const place = `Partition ${anomaly.partition}, offset ${anomaly.offset}, row ${anomaly.index}`;
    const [value, expected] = cause ? apart(cause.value, cause.expected) : [];
    return [
      keyLink(key, ...range),
      html("span", { title: place }, at === null ? "unknown" : moment(at)),
      number(anomaly.mahalanobis ?? anomaly.distance),
      cause && `${columnName(cause)} is ${value}, expected ${expected}`,
    ];
  });
  return [
    rows.length
      ? table(["Key", "Time", "Distance", "Likely cause"], rows)
      : state("empty", "None here."),
    answer.warnings.map((warning) => html("p", { class: "note" }, warning)),
  ];
}
