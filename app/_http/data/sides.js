// Which two parts of the timeline are compared.

const ms = Date.parse;
const rangeOf = (points) => ({ since: points[0].since, until: points.at(-1).until });

/**
 * The `current` range, its `baseline` and a `title`, or null if there are not two. The current one
 * is what was chosen, or else what came since `alertSince`, or else the later half.
 */
export function sides(points, view, alertSince) {
  if (view.from) return chosenSides(points, view);
  if (points.length < 2) return null;
  const began = alertSince ? points.findIndex(({ until }) => ms(until) > ms(alertSince)) : -1;
  const cut = began > 0 ? began : points.length >> 1;
  return {
    title: began > 0 ? "Since the change began" : "The later half against the earlier",
    baseline: rangeOf(points.slice(0, cut)),
    current: rangeOf(points.slice(cut)),
  };
}

function chosenSides(points, { from, to, against }) {
  const current = { since: from, until: to };
  const before = points.filter(({ since }) => ms(since) < ms(from));
  if (!before.length) {
    const later = points.some(({ until }) => ms(until) > ms(to));
    const baseline = { since: to, until: points.at(-1).until };
    return later ? { title: "The chosen range against what followed", baseline, current } : null;
  }
  // As many points as were chosen, so that one point gets the verdict that the timeline gave it.
  const chosen = points.filter(({ since }) => ms(since) >= ms(from) && ms(since) < ms(to)).length;
  const { since } = against === "all" ? before[0] : before.slice(-Math.max(1, chosen))[0];
  return {
    title: `The chosen ${chosen === 1 ? "point" : "range"}`,
    baseline: { since, until: from },
    current,
    hasChoice: true,
  };
}
