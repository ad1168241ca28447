// The estimate panel. Text from a file reaches the page only through textContent.

import { byId, callApi, element, fillTable, isActive, saveAs, announceStoreChange } from "./api.js";
import { drawEigenvalues, formatNumber } from "./charts.js";
import { withBusyBar, withErrorShown } from "./notices.js";
import { showHeatMap, showStructure, showUnusualPoints } from "./structure.js";

const POLL_MILLISECONDS = 500;

let file = null;
let methods = [];
// What the panel shows: its `model`, the `request` behind it if it was fitted from this page, and
// `closed`, an AbortController that stops the work for it.
let shown = null;

const post = (route, { file, options }, { headers, signal }) =>
  callApi(`v1/${route}?${new URLSearchParams(options)}`, {
    method: "POST",
    headers: { "Content-Type": "application/octet-stream", ...headers }, // the server detects the format
    body: file,
    signal,
  });

async function loadMethods() {
  if (methods.length) return;
  methods = (await (await callApi("v1/methods")).json()).methods.filter((m) => !m.needs_truth);
  byId("method").replaceChildren(...methods.map(({ name }) => new Option(name)));
  byId("method").value = "blend";
  describeMethod();
}

function describeMethod() {
  const method = methods.find(({ name }) => name === byId("method").value);
  byId("best-for").textContent = `Best for: ${method.best_for}`;
}

async function estimate() {
  await loadMethods();
  if (!file) throw new Error("Choose a file first, or use the example.");
  const fields = ["method", "layout", "transform", "missing"].map((id) => [id, byId(id).value]).filter(([, v]) => v);
  const options = Object.fromEntries([...fields, ...new URLSearchParams(byId("more").value.trim())]);
  const request = { file, options };
  // The upload is never broken off, or a model might be left that nobody knows the id of.
  const upload = async () => (await post("models", request, { headers: { Prefer: "wait=1" } })).json();
  await waitAndShow({ request }, `Estimating from ${file.name}`, `Estimated from ${file.name}.`, upload);
}

// Shows a stored model in the panel.
export const openModel = (id) =>
  withErrorShown("estimate", () => {
    byId("estimate-status").scrollIntoView();
    const open = async () => (await callApi(`v1/models/${id}`)).json();
    return waitAndShow({}, "Opening the model", "This is a stored model.", open);
  })();

// Clears the panel if it shows the model with this id, which has been deleted.
export function closeModel(id) {
  if (shown?.model?.id !== id) return;
  shown.closed.abort();
  byId("result").hidden = true;
  byId("estimate-status").textContent = "That model was deleted.";
}

// Makes `view` the one on show, waits until the model from `getModel()` is fitted, and draws it.
// `label` is shown meanwhile, and `status` at the end.
async function waitAndShow(view, label, status, getModel) {
  shown?.closed.abort();
  shown = Object.assign(view, { closed: new AbortController() });
  byId("result").hidden = byId("comparison").hidden = true;
  byId("estimate-status").textContent = `${label}…`;
  const found = getModel();
  // A fit that is cancelled, or that a new estimate replaces, is removed. One that was opened stays.
  const abandon = async () => {
    const isReplaced = shown !== view;
    if (!view.closed.signal.aborted) byId("estimate-status").textContent = "Cancelled.";
    if (!view.request || (isReplaced && !shown.request)) return;
    await found.then(({ id }) => callApi(`v1/models/${id}`, { method: "DELETE" })).catch(() => {});
    announceStoreChange();
  };
  const overview = await withBusyBar(label, view.closed.signal, async (signal) => {
    view.model = await found;
    announceStoreChange();
    while (isActive(view.model)) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
      view.model = await (await callApi(`v1/models/${view.model.id}`, { signal })).json();
    }
    if (view.model.error) throw new Error(view.model.error);
    return (await callApi(`v1/models/${view.model.id}/overview`, { signal })).json();
  }).catch(async (error) => {
    if (error.name === "AbortError") await abandon();
    throw error;
  });
  showEstimate(view.model, overview);
  byId("compare").hidden = !view.request; // the server keeps no samples
  byId("estimate-status").textContent = status;
  await showStructure(view.model, view.closed.signal);
}

// Ranks the methods on the file and options of the estimate on show.
async function compare() {
  const view = shown;
  const parameters = methods.flatMap((method) => method.parameters.map(({ name }) => name));
  const options = { ...view.request.options };
  for (const name of ["method", ...parameters]) delete options[name];
  const comparison = await withBusyBar("Comparing the methods", view.closed.signal, async (signal) =>
    (await post("compare", { ...view.request, options }, { signal })).json(),
  );
  showComparison(comparison.results);
  const leftOut = comparison.warnings.find(({ code }) => code === "methods_left_out");
  byId("estimate-status").textContent = leftOut?.message ?? "Compared the methods.";
}

function showEstimate(reply, overview) {
  const { eigenvalues } = overview;
  const { candidates, members, path, ...parameters } = reply.parameters;
  if (members) parameters["heaviest member"] = members[0].model;
  const facts = {
    method: reply.method,
    ...parameters,
    ...(reply.periods && { periods: reply.periods }),
    samples: reply.n_samples,
    variables: reply.n_variables,
    "rank of the data": reply.diagnostics.rank,
    "condition number": reply.diagnostics.condition_number,
  };
  byId("facts").replaceChildren(
    ...Object.entries(facts).map(([name, value]) => {
      const text = typeof value === "number" && !Number.isSafeInteger(value) ? formatNumber(value) : `${value}`;
      return element("div", element("dt", name), element("dd", text));
    }),
  );
  const messages = reply.warnings.map(({ message }) => message);
  showHeatMap(reply, overview);
  drawEigenvalues(byId("eigenvalues"), eigenvalues);
  const isPartial = eigenvalues.length < reply.n_variables;
  byId("eigenvalues-title").textContent = isPartial ? `The ${eigenvalues.length} largest eigenvalues` : "Eigenvalues";
  byId("warnings").replaceChildren(...messages.map((message) => element("li", message)));
  byId("result").hidden = false;
}

function showComparison(results) {
  const rows = results.map(({ rank, label, log_likelihood, seconds, parameters, error }) => [
    rank ?? "–",
    label,
    log_likelihood === null ? "–" : formatNumber(log_likelihood),
    seconds === null ? "–" : `${(1000 * seconds).toFixed(1)} ms`,
    error ?? (parameters.selected ? `chose ${parameters.selected}` : ""),
  ]);
  fillTable("comparison", rows);
}

async function download() {
  const [format, outputs] = byId("download-kind").value.split(" ");
  const path = `v1/models/${shown.model.id}/outputs?${new URLSearchParams({ format, outputs })}`;
  await withBusyBar("Preparing the download", shown.closed.signal, async (signal) => {
    const reply = await callApi(path, { signal });
    const isReplaced = outputs === "factors" && reply.headers.get("X-Widecov-Warnings")?.includes("blend_replaced");
    await saveAs(reply, `${outputs.replace(",", "-")}${isReplaced ? "-of-auto" : ""}.${format}`);
  });
}

// Attaches the panel's event handlers, and loads the list of methods.
export function setUpEstimates() {
  const on = (id, type, action) => byId(id).addEventListener(type, withErrorShown("estimate", action));
  const use = (chosen) => {
    file = chosen;
    return estimate();
  };
  on("estimate-form", "submit", estimate);
  on("file", "change", () => use(byId("file").files[0]));
  on("example", "click", async () => {
    byId("file").value = "";
    await use(new File([await (await callApi("console/example.csv")).blob()], "example.csv"));
  });
  on("drop", "drop", ({ dataTransfer }) => {
    byId("drop").classList.remove("over");
    byId("file").files = dataTransfer.files;
    return use(dataTransfer.files[0]);
  });
  byId("drop").addEventListener("dragover", (event) => {
    event.preventDefault();
    byId("drop").classList.add("over");
  });
  byId("drop").addEventListener("dragleave", () => byId("drop").classList.remove("over"));
  byId("method").addEventListener("change", describeMethod);
  on("points", "change", ({ target }) => target.files[0] && showUnusualPoints(shown.model, shown.closed.signal, target.files[0]));
  on("compare", "click", compare);
  on("download", "click", download);
  on("key-form", "submit", loadMethods);
  on("key", "change", loadMethods);
  withErrorShown("estimate", loadMethods)();
}
