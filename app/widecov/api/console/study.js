// The experiments panel: starts a preset study, and follows its progress and its risk curves.

import { byId, callApi, jobEvents, isActive, saveAs, announceStoreChange } from "./api.js";
import { withErrorShown } from "./notices.js";

const REDRAW_MILLISECONDS = 1500;

// The API path of the study on show.
let path = null;

async function drawCurves() {
  const image = byId("curves");
  const plot = await (await callApi(`${path}/plot?format=svg`)).blob();
  URL.revokeObjectURL(image.src);
  image.src = URL.createObjectURL(plot);
  image.hidden = false;
}

// Shows a study's progress and curves until it ends, or another study is opened.
async function follow(id) {
  const followed = (path = `v1/simulations/${id}`);
  byId("curves").hidden = byId("study-download").hidden = true;
  byId("cancel").disabled = false;
  let drawnAt = 0;
  try {
    for await (const job of jobEvents(`${followed}/events`)) {
      if (path !== followed) return; // another study has been opened
      const { status, progress, results, error } = job;
      Object.assign(byId("progress"), { hidden: false, max: progress.total, value: progress.done });
      if (results.length && (!isActive(job) || Date.now() - drawnAt > REDRAW_MILLISECONDS)) {
        await drawCurves();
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
    if (path === followed) byId("cancel").disabled = true;
    announceStoreChange();
  }
}

// Shows a stored study in the panel.
export const openStudy = (id) => {
  byId("study-status").scrollIntoView();
  return withErrorShown("study", () => follow(id))();
};

async function start() {
  const spec = { preset: byId("preset").value, trials: Number(byId("trials").value) };
  byId("start").disabled = true;
  try {
    const reply = await callApi("v1/simulations", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(spec),
    });
    announceStoreChange();
    const following = follow((await reply.json()).id);
    byId("cancel").focus();
    await following;
  } finally {
    byId("start").disabled = false;
    if ([byId("cancel"), document.body].includes(document.activeElement)) byId("start").focus();
  }
}

// Attaches the panel's event handlers.
export function setUpStudies() {
  const on = (id, type, action) => byId(id).addEventListener(type, withErrorShown("study", action));
  on("study-form", "submit", start);
  on("cancel", "click", () => callApi(`${path}/cancel`, { method: "POST" }));
  on("study-download", "click", async () => saveAs(await callApi(`${path}?format=csv`), "results.csv"));
}
