// One question to the worker, with its last answer. It is asked again only if that may have changed.

import { askStream, queryString } from "./api.js";

const LONGEST_REST_MS = 300_000;

export class Question {
  /** As `ask` gives it, with the `fields` that were sent. Null until there is one. */
  answer = null;
  /** Whether the answer is to an earlier view. It is shown dimmed until the new one comes. */
  outdated = false;

  #route;
  #share;
  #stream;
  #subject;
  #last;

  /** After a slow answer it rests, so that it takes at most `share` of the time. */
  constructor(route, { share = 1 / 10 } = {}) {
    [this.#route, this.#share] = [route, share];
  }

  /** `subject` is the part of the view that the answer depends on. Tells whether it is new. */
  about(stream, subject) {
    const next = queryString({ stream, ...subject });
    if (next === this.#subject) return false;
    if (stream !== this.#stream) this.answer = null;
    [this.#stream, this.#subject, this.outdated] = [stream, next, true];
    return true;
  }

  get data() {
    return this.outdated ? undefined : this.answer?.data;
  }

  forget() {
    [this.answer, this.outdated] = [null, true];
  }

  /**
   * `stamp` is whatever changes when the answer does. Answers are at least `leastS` apart, and at
   * most `mostS`.
   */
  async ask(fields, { stamp, leastS = 0, mostS = Infinity }, signal) {
    const version = JSON.stringify([fields, stamp]);
    if (!this.outdated) {
      const { at, tookMs, failed } = this.#last;
      const ageMs = performance.now() - at;
      const restMs = Math.max(1000 * leastS, Math.min(tookMs / this.#share, LONGEST_REST_MS));
      const due = failed || version !== this.#last.version || ageMs > 1000 * mostS;
      if (!due || ageMs < restMs || document.hidden) return;
    }
    const started = performance.now();
    const answer = { ...(await askStream(this.#stream, this.#route, fields, signal)), fields };
    const at = performance.now();
    const failed = answer.status === 0 || answer.status >= 500 || answer.status === 401;
    this.#last = { version, at, tookMs: at - started, failed };
    // While the worker is away, the last answer is better than none.
    this.answer = failed && this.data ? { ...this.answer, behind: answer.error } : answer;
    this.outdated = false;
  }
}

/** When to ask again about a stream's sketches. A range such as `15m` moves without new records. */
export function paceOf(stream, { since, until }) {
  const moves = [since, until].some((time) => /^[\d.]+\s*[a-z]/i.test(time));
  return {
    stamp: [stream.records, stream.count, stream.stream_time, stream.warnings],
    mostS: moves ? Math.min(Math.max(stream.window, 10), 60) : Infinity,
  };
}
