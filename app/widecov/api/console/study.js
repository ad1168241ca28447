// The studies panel: starts a preset study, and follows its progress and its risk curves.

import { SERVER_IS_AWAY, announceStoreChange, callApi, fetchJson, isActive, jobEvents, sleep } from "./api.js";
import { withErrorShown } from "./notices.js";
import { byId, saveAs } from "./page.js";

const REDRAW_MILLISECONDS = 1500;
const RECONNECT_MILLISECONDS = 1000;
const NARROW = matchMedia("(max-width: 44rem)"); // as in the style sheet

// The study on show: its `id`, its API `path`, and `closed`, an AbortController that stops following it.
let shown = null;

export const titleOfStudy = ({ preset }) => [...byId("preset").options].find(({ value }) => value === (preset ?? ""))?.text ?? preset;

async function drawCurves({ path, closed: { signal } }) {
  const plot = await (await callApi(`${path}/plot?format=svg&narrow=${NARROW.matches}`, { signal })).blob();
  const image = byId("curves");
  URL.revokeObjectURL(image.src);
  image.src = URL.createObjectURL(plot);
  image.hidden = false;
}

// Puts a study's preset and trials into the form, and the rest of its spec into words.
function showStudySettings({ preset, spec }) {
  byId("preset").value = preset ?? "";
  byId("trials").value = spec.trials;
  const list = (values) => [values].flat().slice(0, 12).join(", ") + (values.length > 12 ? "…" : "");
  const withFields = (name, fields) => {
    const set = Object.entries(fields).filter(([key, value]) => value !== false && key !== "matrix");
    return set.length ? `${name} (${set.map(([key, value]) => `${key.replaceAll("_", " ")} ${list(value)}`).join("; ")})` : name;
  };
  const { kind, ...population } = spec.population;
  const samples = [spec.complex && "complex", spec.distribution === "student_t" ? `Student-t with ${spec.df ?? 5} degrees` : "Gaussian", spec.center && "centred"];
  byId("study-settings").textContent = [
    ...(spec.p ? [`Variables: ${list(spec.p)}`] : []),
    `Samples: ${list(spec.n)} (${samples.filter(Boolean).join(", ")})`,
    `Truth: ${withFields(kind, population)}`,
    `Methods: ${spec.methods.map(({ method, ...parameters }) => withFields(method, parameters)).join(", ")}`,
    `Losses: ${list(spec.losses)}`,
    `Seed: ${spec.seed}`,
  ].join(" · ");
}

function clearStudy(status) {
  shown?.closed.abort();
  byId("curves").hidden = byId("study-download").hidden = byId("progress").hidden = byId("cancel").disabled = true;
  byId("study-settings").textContent = "";
  byId("study-status").textContent = status;
}

// Clears the panel if it shows the study with this id, which has been deleted.
export const closeStudy = (id) => shown?.id === id && clearStudy("That study was deleted.");

// Shows each event of a study's stream. Returns whether the study ended before the stream did.
async function showEvents(study) {
  let drawnAt = 0;
  for await (const job of jobEvents(`${study.path}/events`, study.closed.signal)) {
    const { status, progress, results, error } = job;
    if (!byId("study-settings").textContent) showStudySettings(job);
    Object.assign(byId("progress"), { hidden: false, max: progress.total, value: progress.done });
    if (results.length && (!isActive(job) || Date.now() - drawnAt > REDRAW_MILLISECONDS)) {
      await drawCurves(study);
      drawnAt = Date.now();
    }
    byId("study-status").textContent = `${progress.done} of ${progress.total} trials: ${status}.`;
    if (error) throw new Error(error);
    if (!isActive(job)) return true;
  }
  return false;
}

// Says that the study is waiting if the error is that the server is away, and throws any other error.
function waitIfAway(error) {
  if (error.message !== SERVER_IS_AWAY && !["shutting_down", "storage_unavailable"].includes(error.code)) throw error;
  byId("study-status").textContent = "The server is away. The study will carry on when it is back.";
}

// Shows a study's progress and curves until it ends or is deleted, or another study is opened.
async function follow(id) {
  clearStudy("");
  const study = (shown = { id, path: `v1/simulations/${id}`, closed: new AbortController() });
  byId("cancel").disabled = false;
  if (document.activeElement === byId("start")) byId("cancel").focus();
  try {
    // A stream that is cut is opened again, which also tells whether the study is still there.
    while (!(await showEvents(study).catch(waitIfAway))) await sleep(RECONNECT_MILLISECONDS);
    byId("study-download").hidden = false;
  } catch (error) {
    if (error.code !== "not_found") throw error;
    closeStudy(id);
  } finally {
    if (shown === study) {
      if (document.activeElement === byId("cancel")) byId("start").focus();
      byId("cancel").disabled = true;
    }
    announceStoreChange();
  }
}

// Shows a stored study in the panel.
export const openStudy = (id) => {
  byId("study-title").scrollIntoView();
  return withErrorShown("study", () => follow(id))();
};

async function start() {
  // One study at a time. The button is not truly disabled, since it would lose the keyboard's focus.
  if (byId("start").ariaDisabled === "true") return;
  byId("start").ariaDisabled = "true";
  try {
    const spec = { preset: byId("preset").value, trials: Number(byId("trials").value) };
    const { id } = await fetchJson("v1/simulations", { json: spec });
    announceStoreChange();
    await follow(id);
  } finally {
    byId("start").ariaDisabled = "false";
  }
}

// Attaches the panel's event handlers.
export function setUpStudies() {
  const on = (target, type, action) => target.addEventListener(type, withErrorShown("study", action));
  on(byId("study-form"), "submit", start);
  on(byId("cancel"), "click", () => callApi(`${shown.path}/cancel`, { method: "POST" }));
  on(byId("study-download"), "click", async () => saveAs(await (await callApi(`${shown.path}?format=csv`)).blob(), "results.csv"));
  on(NARROW, "change", () => !byId("curves").hidden && drawCurves(shown));
}
