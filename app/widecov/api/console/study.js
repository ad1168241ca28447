// The experiments panel.

import { byId, call, events, isActive, save, storeChanged } from "./api.js";
import { reporting } from "./notices.js";

const REDRAW_MILLISECONDS = 1500;

let path = null;

async function draw() {
  const image = byId("curves");
  const plot = await (await call(`${path}/plot?format=svg`)).blob();
  URL.revokeObjectURL(image.src);
  image.src = URL.createObjectURL(plot);
  image.hidden = false;
}

async function follow(id) {
  const mine = (path = `v1/simulations/${id}`);
  byId("curves").hidden = byId("study-download").hidden = true;
  byId("cancel").disabled = false;
  let drawnAt = 0;
  try {
    for await (const job of events(`${mine}/events`)) {
      if (path !== mine) return; // another study has been opened
      const { status, progress, results, error } = job;
      Object.assign(byId("progress"), { hidden: false, max: progress.total, value: progress.done });
      if (results.length && (!isActive(job) || Date.now() - drawnAt > REDRAW_MILLISECONDS)) {
        await draw();
        drawnAt = Date.now();
      }
      byId("study-status").textContent = `${progress.done} of ${progress.total} trials: ${status}.`;
      if (error) throw new Error(error);
      if (!isActive(job)) {
        byId("study-download").hidden = false;
        return;
      }
    }
    throw new Error("The connection was lost. The study carries on; open it again from the list below.");
  } finally {
    if (path === mine) byId("cancel").disabled = true;
    storeChanged();
  }
}

export const openStudy = (id) => {
  byId("study-status").scrollIntoView();
  return reporting("study", () => follow(id))();
};

async function start() {
  const spec = { preset: byId("preset").value, trials: Number(byId("trials").value) };
  byId("start").disabled = true;
  try {
    const reply = await call("v1/simulations", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(spec),
    });
    storeChanged();
    const following = follow((await reply.json()).id);
    byId("cancel").focus();
    await following;
  } finally {
    byId("start").disabled = false;
    if ([byId("cancel"), document.body].includes(document.activeElement)) byId("start").focus();
  }
}

export function setUpStudies() {
  const on = (id, type, action) => byId(id).addEventListener(type, reporting("study", action));
  on("study-form", "submit", start);
  on("cancel", "click", () => call(`${path}/cancel`, { method: "POST" }));
  on("study-download", "click", async () => save(await call(`${path}?format=csv`), "results.csv"));
}
