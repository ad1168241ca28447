// Errors and work under way. Both stand at the foot of the window, wherever the page is scrolled.

import { byId } from "./api.js";

const SHOWN_AFTER_MILLISECONDS = 300; // so that quick work does not flash a bar

const running = []; // the newest is the one on show

const errors = () => [...document.querySelectorAll(".error")];

// An event handler that shows its failure in words. Being cancelled is no failure.
export function reporting(section, action) {
  return async (event) => {
    event?.preventDefault();
    byId(`${section}-error`).textContent = "";
    try {
      await action(event);
    } catch (error) {
      if (error.name === "AbortError") return;
      byId(`${section}-status`).textContent = "";
      const isShown = errors().some(({ textContent }) => textContent === error.message);
      if (!isShown) byId(`${section}-error`).textContent = error.message;
    }
  };
}

function draw() {
  const work = running.at(-1);
  const elapsed = work ? Date.now() - work.started : 0;
  byId("busy").hidden = elapsed < SHOWN_AFTER_MILLISECONDS;
  if (work) byId("busy-text").textContent = `${work.label}: ${Math.floor(elapsed / 1000)} s`;
}

// Runs `action(signal)` under the bar. Its button aborts the signal, and so does `outer`.
export async function busy(label, outer, action) {
  const work = { label, started: Date.now(), own: new AbortController() };
  const signal = AbortSignal.any([work.own.signal, outer]);
  const timer = setInterval(draw, SHOWN_AFTER_MILLISECONDS);
  running.push(work);
  try {
    const aborted = new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
    signal.throwIfAborted();
    return await Promise.race([action(signal), aborted]);
  } finally {
    clearInterval(timer);
    running.splice(running.indexOf(work), 1);
    draw();
  }
}

export function setUpNotices() {
  byId("stop").addEventListener("click", () => running.at(-1)?.own.abort());
  byId("dismiss").addEventListener("click", () => errors().forEach((error) => error.replaceChildren()));
  // Room to scroll whatever the notices would cover.
  new ResizeObserver(() => {
    const height = `${byId("notices").offsetHeight}px`;
    document.documentElement.style.scrollPaddingBottom = document.body.style.marginBottom = height;
  }).observe(byId("notices"));
}
