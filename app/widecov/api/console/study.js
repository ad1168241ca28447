// The experiments panel.

import { byId, call, events, reporting, save } from "./api.js";

const REDRAW_MILLISECONDS = 1500;

let path = null;

async function draw() {
  const image = byId("curves");
  const plot = await (await call(`${path}/plot?format=svg`)).blob();
  URL.revokeObjectURL(image.src);
  image.src = URL.createObjectURL(plot);
  image.hidden = false;
}

async function follow() {
  let drawnAt = 0;
  for await (const { status, progress, results, error } of events(`${path}/events`)) {
    const active = status === "queued" || status === "running";
    Object.assign(byId("progress"), { hidden: false, max: progress.total, value: progress.done });
    if (results.length && (!active || Date.now() - drawnAt > REDRAW_MILLISECONDS)) {
      await draw();
      drawnAt = Date.now();
    }
    byId("study-status").textContent = `${progress.done} of ${progress.total} trials: ${status}.`;
    if (error) throw new Error(error);
    if (!active) {
      byId("study-download").hidden = false;
      return;
    }
  }
  throw new Error(`The connection was lost. The study carries on; its results will be at /${path}.`);
}

async function start() {
  const spec = { preset: byId("preset").value, trials: Number(byId("trials").value) };
  byId("start").disabled = true;
  try {
    const reply = await call("v1/simulations", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(spec),
    });
    path = `v1/simulations/${(await reply.json()).id}`;
    byId("curves").hidden = byId("study-download").hidden = true;
    byId("cancel").disabled = false;
    byId("cancel").focus();
    await follow();
  } finally {
    const hadFocus = document.activeElement === byId("cancel");
    byId("start").disabled = false;
    byId("cancel").disabled = true;
    if (hadFocus) byId("start").focus();
  }
}

export function setUpStudies() {
  const on = (id, type, action) => byId(id).addEventListener(type, reporting("study", action));
  on("study-form", "submit", start);
  on("cancel", "click", () => call(`${path}/cancel`, { method: "POST" }));
  on("study-download", "click", async () => save(await call(`${path}?format=csv`), "results.csv"));
}
