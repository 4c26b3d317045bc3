// Repeating a task: one run at a time, and none while the tab is hidden or `wanted()` is false.

const PAUSE_MS = 2000;
const LONGEST_PAUSE_MS = 60_000;

/** Returns a function that drops any run in progress and starts one as soon as the tab shows. */
export function poller(task, wanted) {
  let timer;
  let running = null;
  let owed = false;

  async function run() {
    clearTimeout(timer);
    running?.abort();
    owed = document.hidden;
    if (owed) return;
    const mine = (running = new AbortController());
    const started = performance.now();
    try {
      await task(mine.signal);
    } catch (error) {
      if (!mine.signal.aborted) throw error;
    } finally {
      if (running === mine) {
        running = null;
        // Costly answers are asked for less often, so that watching does not slow the worker.
        const pause = Math.max(PAUSE_MS, 4 * (performance.now() - started));
        timer = setTimeout(resume, Math.min(pause, LONGEST_PAUSE_MS));
      }
    }
  }

  function resume() {
    if (!running && !document.hidden && (owed || wanted())) run();
  }

  document.addEventListener("visibilitychange", resume);
  return run;
}
