// The estimate panel: fits the chosen file, keeps or opens a model, and has its result drawn.

import { announceStoreChange, callApi, fetchJson, isActive, pathOfFit, sleep } from "./api.js";
import { isDraft, replaceDraft } from "./draft.js";
import { fileIn, onFileChange, setFile } from "./files.js";
import { withBusyBar, withErrorShown } from "./notices.js";
import { byId, saveAs } from "./page.js";
import { clearPoints, scorePoints } from "./points.js";
import { clearPortfolio, showPortfolio } from "./portfolio.js";
import { clearPreview, showPreview } from "./preview.js";
import { USUAL_METHOD, readSettings, showSettings } from "./settings.js";
import { showStructure } from "./structure.js";
import { settingsOf, showComparison, showSummary } from "./summary.js";
import { reword } from "./wording.js";

const FIRST_POLL_MILLISECONDS = 50;
const SLOWEST_POLL_MILLISECONDS = 500;
const AT_ONCE = { Prefer: "respond-async" }; // so that the page knows a fit's id before it can be reloaded
const CONTROLS = { data: "file", prior: "prior", coordinates: "coordinates", exposures: "exposures" }; // by array

let methods = [];
// What the panel shows: its `model`, the `request` that the form held for it, and `closed`, an
// AbortController that stops the work for it. A stored model's request has no files.
let shown = null;
let draftRequest = null; // so that the draft can be opened again with its files

const setStatus = (text) => (byId("estimate-status").textContent = text);

// Returns the `files` and `options` that the form now holds.
function requestOfForm() {
  const files = Object.entries(CONTROLS).map(([array, id]) => [array, fileIn(id)]);
  return { files: Object.fromEntries(files.filter(([, file]) => file)), options: readSettings() };
}

// Whether the form's files or settings are no longer those of the result on show.
function isOutdated() {
  const [now, then] = [requestOfForm(), shown.request];
  const isSameFile = (array) => now.files[array] === then.files[array];
  return JSON.stringify(now.options) !== JSON.stringify(then.options) || !Object.keys(CONTROLS).every(isSameFile);
}

const send = (route, { files, options }, request) =>
  fetchJson(`v1/${route}?${new URLSearchParams(options)}`, { files, ...request });

async function loadMethods() {
  if (methods.length) return;
  methods = (await fetchJson("v1/methods")).methods.filter((method) => !method.needs_truth);
  byId("method").replaceChildren(...methods.map(({ name }) => new Option(name, name, name === USUAL_METHOD, name === USUAL_METHOD)));
  describeMethod();
}

function describeMethod() {
  const method = methods.find(({ name }) => name === byId("method").value);
  byId("best-for").textContent = method ? `Best for: ${reword(method.best_for)}` : "";
}

// Sets the form to these options, with no file chosen. `names` are those of the files it had.
function resetForm(options = {}, names = {}) {
  showSettings(options);
  describeMethod();
  clearPreview();
  for (const [array, id] of Object.entries(CONTROLS)) {
    setFile(id, null, array in names ? `To fit it again, choose ${names[array] ?? "its file"} here.` : "");
    if (array in names) byId(id).closest("details")?.setAttribute("open", "");
  }
}

async function estimate() {
  await loadMethods();
  const request = requestOfForm();
  if (!request.files.data) throw new Error("Choose a file first, or use the example.");
  const { name } = request.files.data;
  const view = { request, label: `Estimating from ${name}`, status: `Estimated from ${name}.`, cancelled: "Cancelled.", onCancel: replaceDraft };
  draftRequest = request;
  await waitAndShow(view, () => replaceDraft(() => send("models", request, { headers: AT_ONCE })));
}

// Previews the file that was just chosen, and estimates from it.
async function useFiles() {
  await loadMethods();
  showPreview(requestOfForm());
  await estimate();
}

function noteChangedSettings({ target }) {
  if (target === byId("method")) describeMethod();
  else if (fileIn("file")) showPreview(requestOfForm());
  byId("outdated").hidden = !shown || !isOutdated();
}

// Stores the estimate on show under a name. The server keeps no samples, so it is fitted again.
async function keep() {
  if (isOutdated()) throw new Error("The settings have changed since this estimate. Press Estimate, and then keep the result.");
  const [draft, name] = [shown, byId("name").value.trim()];
  const put = (headers) => send(`models/${encodeURIComponent(name)}`, draft.request, { method: "PUT", headers: { ...AT_ONCE, ...headers } });
  byId("keep").disabled = true;
  const accepted = await put({ "If-None-Match": "*" })
    .catch((error) => {
      if (error.code !== "precondition_failed") throw error;
      return confirm(`A model is called ${name} already. Replace it? Whatever uses that name will get the new one.`) && put();
    })
    .finally(() => (byId("keep").disabled = false));
  announceStoreChange();
  if (!accepted || shown !== draft) return;
  const cancelled = `Stopped waiting. The fit carries on, and will be kept as ${name}.`;
  await waitAndShow({ request: draft.request, label: `Keeping ${name}`, status: `Kept as ${name}.`, cancelled, onFitted: replaceDraft }, async () => accepted);
}

// Shows a stored model in the panel, and its settings in the form.
export const openModel = (id) =>
  withErrorShown("estimate", async () => {
    await loadMethods();
    const model = await fetchJson(`v1/models/${encodeURIComponent(id)}`);
    resetForm(settingsOf(model), model.files);
    if (isDraft(model) && draftRequest) {
      showSettings(draftRequest.options);
      for (const [array, file] of Object.entries(draftRequest.files)) setFile(CONTROLS[array], file);
      showPreview(draftRequest);
    }
    byId("estimate-title").scrollIntoView();
    const status = model.name ? `This is the stored model ${model.name}.` : "This is a stored model.";
    await waitAndShow({ request: requestOfForm(), label: "Opening the model", status, cancelled: "Stopped waiting." }, async () => model);
  })();

// Clears the panel if it shows the model with this id, which has been deleted.
export function closeModel(id) {
  if (!shown?.model || ![shown.model.id, shown.model.name].includes(id)) return;
  shown.closed.abort();
  byId("result").hidden = true;
  setStatus("That model was deleted.");
}

// Makes `view` the one on show, waits until the model from `getModel()` is fitted, and draws it. The
// view's `label` is shown meanwhile, and then its `status`, or `cancelled` if the user stops it.
async function waitAndShow(view, getModel) {
  shown?.closed.abort();
  shown = Object.assign(view, { closed: new AbortController() });
  byId("result").hidden = true;
  setStatus(`${view.label}…`);
  const overview = await withBusyBar(view.label, view.closed.signal, async (signal) => {
    view.model = await getModel();
    for (let pause = FIRST_POLL_MILLISECONDS; isActive(view.model); pause = Math.min(1.5 * pause, SLOWEST_POLL_MILLISECONDS)) {
      await sleep(pause);
      view.model = await fetchJson(pathOfFit(view.model), { signal });
    }
    announceStoreChange();
    if (view.model.error) throw new Error(reword(view.model.error));
    return fetchJson(`${pathOfFit(view.model)}/overview`, { signal });
  }).catch(async (error) => {
    if (error.name === "AbortError" && !view.closed.signal.aborted) {
      setStatus(view.cancelled);
      await view.onCancel?.();
    }
    throw error;
  });
  showResult(view, overview);
  await Promise.all([view.onFitted?.(), showStructure(view.model, overview, view.closed.signal)]);
}

function showResult({ model, request, status }, overview) {
  showSummary(model, overview);
  clearPoints(model);
  clearPortfolio(model);
  const file = request.files.data; // the server keeps no samples
  byId("compare").hidden = !file;
  byId("keep-form").hidden = !file || Boolean(model.name);
  byId("outdated").hidden = !isOutdated();
  byId("name").value = file?.name.replace(/\.\w+$/, "").replace(/[^\w.-]+/g, "-").replace(/^[\W_]+/, "").slice(0, 64) ?? "";
  byId("result").hidden = false;
  setStatus(status);
}

// Ranks the methods on the files and options of the estimate on show.
async function compare() {
  const { request, closed } = shown;
  const parameters = methods.flatMap((method) => method.parameters.map(({ name }) => name));
  const options = { ...request.options };
  for (const name of ["method", ...parameters]) delete options[name];
  showComparison(await withBusyBar("Comparing the methods", closed.signal, (signal) => send("compare", { ...request, options }, { signal })));
}

async function download() {
  const [format, outputs] = byId("download-kind").value.split(" ");
  const path = `${pathOfFit(shown.model)}/outputs?${new URLSearchParams({ format, outputs })}`;
  await withBusyBar("Preparing the download", shown.closed.signal, async (signal) => {
    const reply = await callApi(path, { signal });
    const isReplaced = outputs === "factors" && reply.headers.get("X-Widecov-Warnings")?.includes("blend_replaced");
    saveAs(await reply.blob(), `${outputs.replace(",", "-")}${isReplaced ? "-of-auto" : ""}.${format}`);
  });
}

// Attaches the panel's event handlers, and loads the list of methods.
export function setUpEstimates() {
  const handler = (action) => withErrorShown("estimate", action);
  const on = (id, type, action) => byId(id).addEventListener(type, handler(action));
  for (const id of Object.values(CONTROLS)) onFileChange(id, handler(() => fileIn("file") && useFiles()));
  on("estimate-form", "submit", estimate);
  on("estimate-form", "change", noteChangedSettings);
  on("example", "click", async () => {
    const example = await (await callApi("console/example.csv")).blob();
    resetForm();
    setFile("file", new File([example], "example.csv"));
    await useFiles();
  });
  on("drop", "drop", ({ dataTransfer: { files: [file] } }) => {
    byId("drop").classList.remove("over");
    if (!file) throw new Error("That was no file. Drop a file, or choose one.");
    setFile("file", file);
    return useFiles();
  });
  byId("drop").addEventListener("dragover", (event) => {
    event.preventDefault();
    byId("drop").classList.add("over");
  });
  byId("drop").addEventListener("dragleave", () => byId("drop").classList.remove("over"));
  onFileChange("points", handler(() => scorePoints(shown.model, shown.closed.signal)));
  on("find-portfolio", "click", () => showPortfolio(shown.model, shown.closed.signal));
  on("keep-form", "submit", keep);
  on("compare", "click", compare);
  on("download", "click", download);
  on("key-form", "submit", loadMethods);
  on("key", "change", loadMethods);
  handler(loadMethods)();
}
