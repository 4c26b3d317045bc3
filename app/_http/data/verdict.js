// Verdicts in plain words, which agree with those of `sketchpipe drift`.

import { chance, counted } from "./format.js";

export const LEVEL = 0.01;
export const LEAST_COUNT = 5;
// Finding no change in fewer rows or items than this says little.
const FEW = 30;

const list = (parts) => new Intl.ListFormat("en-GB").format(parts);

/** Without `aspects`, it is not known which way the spread went. */
export function whatMoved(moved, aspects) {
  const way = aspects?.spread && (aspects.spread.effect > 0 ? "grew" : "shrank");
  const verbs = { mean: "moved", shares: "moved", spread: way };
  return list(moved.map((name) => `the ${name} ${verbs[name] ?? "changed"}`));
}

/** A headline and the rest of the sentence. Two sets of keys differ, and two times changed. */
export function verdict(answer, noun, ofKeys) {
  const { p_value: p, aspects, baseline, current } = answer;
  const fewest = Math.min(baseline.count, current.count);
  if (fewest < LEAST_COUNT) {
    const rest = `one side has ${counted(fewest, noun)}, and a test needs ${LEAST_COUNT}.`;
    return [`Too few ${noun}s to tell`, rest];
  }
  if (!Object.keys(aspects).length) return ["Cannot tell", "the items of one side have no weight."];
  if (answer.drifted) {
    const surely = p < 1e-4 ? "almost certainly" : "probably";
    const what = ofKeys ? `in ${list(answer.moved)}` : whatMoved(answer.moved, aspects);
    return [`${ofKeys ? "Different" : "Changed"}, ${surely}`, `${what} (${chance(p)}).`];
  }
  const few =
    fewest < FEW ? ` ${counted(fewest, noun)} are too few to show any but a large difference.` : "";
  const headline = ofKeys ? "No difference found" : "No change found";
  return [headline, `chance could explain it (${chance(p)}).${few}`];
}

/** Whether so many of a timeline's points drift that one more says little. */
export const isRestless = (points) =>
  points.filter(({ drifted }) => drifted).length > Math.max(3, points.length / 4);
