// Error messages and the busy bar. Both stay at the foot of the window as the page scrolls.

import { byId } from "./page.js";

const SHOWN_AFTER_MILLISECONDS = 300; // so that quick work does not flash a bar

const running = []; // work under way; the bar shows the newest

const errors = () => [...document.querySelectorAll(".error")];

// Wraps `action` as an event handler that shows its failure in `section`'s error line. Being
// cancelled is no failure.
export function withErrorShown(section, action) {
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

// Takes an error off the page once it no longer holds.
export const withdrawError = (message) => errors().forEach((error) => error.textContent === message && error.replaceChildren());

function drawBusyBar() {
  const work = running.at(-1);
  const elapsed = work ? Date.now() - work.started : 0;
  byId("busy").hidden = elapsed < SHOWN_AFTER_MILLISECONDS;
  if (work) byId("busy-text").textContent = `${work.label}: ${Math.floor(elapsed / 1000)} s`;
}

// Runs `action(signal)` while the busy bar shows `label`. The bar's button aborts the signal, and
// so does the signal `outer`.
export async function withBusyBar(label, outer, action) {
  const work = { label, started: Date.now(), own: new AbortController() };
  const signal = AbortSignal.any([work.own.signal, outer]);
  const timer = setInterval(drawBusyBar, SHOWN_AFTER_MILLISECONDS);
  running.push(work);
  try {
    const aborted = new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
    signal.throwIfAborted();
    return await Promise.race([action(signal), aborted]);
  } finally {
    clearInterval(timer);
    running.splice(running.indexOf(work), 1);
    drawBusyBar();
  }
}

// Attaches the buttons that stop work and dismiss errors.
export function setUpNotices() {
  byId("stop").addEventListener("click", () => running.at(-1)?.own.abort());
  byId("dismiss").addEventListener("click", () => errors().forEach((error) => error.replaceChildren()));
  // Leave a margin below the page, so that what the notices cover can be scrolled into view.
  new ResizeObserver(() => {
    const height = `${byId("notices").offsetHeight}px`;
    document.documentElement.style.scrollPaddingBottom = document.body.style.marginBottom = height;
  }).observe(byId("notices"));
}
