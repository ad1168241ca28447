// The estimate panel: fits the chosen file, keeps or opens a model, and has its result drawn.

import { announceStoreChange, callApi, fetchJson, isActive, pathOfFit } from "./api.js";
import { replaceDraft } from "./draft.js";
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

const POLL_MILLISECONDS = 500;
const CONTROLS = { data: "file", prior: "prior", coordinates: "coordinates", exposures: "exposures" }; // by array

let methods = [];
// What the panel shows: its `model`, the `request` behind it if it was fitted from this page, and
// `closed`, an AbortController that stops the work for it.
let shown = null;

const setStatus = (text) => (byId("estimate-status").textContent = text);

// Returns the `files` and `options` that the form now holds.
function requestOfForm() {
  const files = Object.entries(CONTROLS).map(([array, id]) => [array, fileIn(id)]);
  return { files: Object.fromEntries(files.filter(([, file]) => file)), options: readSettings() };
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
  const view = { request, label: `Estimating from ${name}`, status: `Estimated from ${name}.`, onCancel: replaceDraft };
  await waitAndShow(view, () => replaceDraft(() => send("models", request, { headers: { Prefer: "wait=1" } })));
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
  if (!byId("result").hidden) setStatus("The result below is for the earlier settings. Press Estimate to use the new ones.");
}

// Stores the estimate on show under a name. The server keeps no samples, so it is fitted again.
async function keep() {
  const [{ request, closed }, name] = [shown, byId("name").value.trim()];
  const put = (headers) => send(`models/${encodeURIComponent(name)}`, request, { method: "PUT", headers: { Prefer: "wait=1", ...headers } });
  const accepted = await withBusyBar(`Keeping ${name}`, closed.signal, () =>
    put({ "If-None-Match": "*" }).catch((error) => {
      if (error.code !== "precondition_failed") throw error;
      return confirm(`A model is called ${name} already. Replace it? Whatever uses that name will get the new one.`) && put();
    }),
  ).finally(announceStoreChange);
  if (!accepted) return;
  const view = { request, label: `Keeping ${name}`, status: `Kept as ${name}.`, onFitted: replaceDraft };
  await waitAndShow(view, async () => accepted);
}

// Shows a stored model in the panel, and its settings in the form.
export const openModel = (id) =>
  withErrorShown("estimate", async () => {
    await loadMethods();
    const model = await fetchJson(`v1/models/${encodeURIComponent(id)}`);
    resetForm(settingsOf(model), model.files);
    byId("estimate-title").scrollIntoView();
    const status = model.name ? `This is the stored model ${model.name}.` : "This is a stored model.";
    await waitAndShow({ label: "Opening the model", status }, async () => model);
  })();

// Clears the panel if it shows the model with this id, which has been deleted.
export function closeModel(id) {
  if (!shown?.model || ![shown.model.id, shown.model.name].includes(id)) return;
  shown.closed.abort();
  byId("result").hidden = true;
  setStatus("That model was deleted.");
}

// Makes `view` the one on show, waits until the model from `getModel()` is fitted, and draws it. The
// view's `label` is shown meanwhile, and its `status` at the end.
async function waitAndShow(view, getModel) {
  shown?.closed.abort();
  shown = Object.assign(view, { closed: new AbortController() });
  byId("result").hidden = true;
  setStatus(`${view.label}…`);
  const overview = await withBusyBar(view.label, view.closed.signal, async (signal) => {
    view.model = await getModel();
    while (isActive(view.model)) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
      view.model = await fetchJson(pathOfFit(view.model), { signal });
    }
    if (view.model.error) throw new Error(reword(view.model.error));
    return fetchJson(`${pathOfFit(view.model)}/overview`, { signal });
  }).catch(async (error) => {
    if (error.name === "AbortError" && !view.closed.signal.aborted) {
      setStatus(view.onCancel ? "Cancelled." : "Stopped waiting. The model is in the list below.");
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
  byId("compare").hidden = !request; // the server keeps no samples
  byId("keep-form").hidden = !request || Boolean(model.name);
  byId("name").value = request?.files.data.name.replace(/\.\w+$/, "").replace(/[^\w.-]+/g, "-").replace(/^[\W_]+/, "").slice(0, 64) ?? "";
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
