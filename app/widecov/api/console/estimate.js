// The estimate panel. Text from a file reaches the page only through textContent.

import { byId, call, element, isActive, reporting, save, storeChanged } from "./api.js";
import { drawEigenvalues, drawHeatMap, short } from "./charts.js";

const POLL_MILLISECONDS = 500;

let file = null;
let methods = [];
let shown = null; // the model on the page: its id, and the request behind it if it was made here

const post = (route, { file, options }, headers = {}) =>
  call(`v1/${route}?${new URLSearchParams(options)}`, {
    method: "POST",
    headers: { "Content-Type": "application/octet-stream", ...headers }, // the content decides
    body: file,
  });

async function loadMethods() {
  if (methods.length) return;
  methods = (await (await call("v1/methods")).json()).methods.filter((m) => !m.needs_truth);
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
  const mine = begin({ request: { file, options } }, `Estimating from ${file.name}…`);
  const model = await (await post("models", mine.request, { Prefer: "wait=1" })).json();
  mine.id = model.id;
  storeChanged();
  await present(mine, model, `Estimated from ${mine.request.file.name}.`);
}

export const openModel = (id) =>
  reporting("estimate", async () => {
    const mine = begin({ id }, "Opening the model…");
    byId("estimate-status").scrollIntoView();
    await present(mine, await (await call(`v1/models/${id}`)).json(), "This is a stored model.");
  })();

function begin(next, status) {
  byId("result").hidden = byId("comparison").hidden = true;
  byId("estimate-status").textContent = status;
  return (shown = next);
}

async function present(mine, model, status) {
  while (isActive(model) && shown === mine) {
    await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
    model = await (await call(`v1/models/${mine.id}`)).json();
  }
  if (shown !== mine) return;
  if (model.error) throw new Error(model.error);
  const overview = await (await call(`v1/models/${mine.id}/overview`)).json();
  if (shown !== mine) return;
  showEstimate(model, overview);
  byId("compare").hidden = !mine.request; // the server keeps no samples
  byId("estimate-status").textContent = status;
}

async function compare() {
  const mine = shown;
  byId("estimate-status").textContent = "Comparing methods…";
  const parameters = methods.flatMap((method) => method.parameters.map(({ name }) => name));
  const options = { ...mine.request.options };
  for (const name of ["method", ...parameters]) delete options[name];
  const comparison = await (await post("compare", { ...mine.request, options })).json();
  if (shown !== mine) return;
  showComparison(comparison.results);
  const leftOut = comparison.warnings.find(({ code }) => code === "methods_left_out");
  byId("estimate-status").textContent = leftOut?.message ?? "Compared the methods.";
}

function showEstimate(reply, { positions, variables, correlation, eigenvalues }) {
  const { candidates, members, ...parameters } = reply.parameters;
  if (members) parameters["heaviest member"] = members[0].model;
  const facts = {
    method: reply.method,
    ...parameters,
    samples: reply.n_samples,
    variables: reply.n_variables,
    "rank of the data": reply.diagnostics.rank,
    "condition number": reply.diagnostics.condition_number,
  };
  byId("facts").replaceChildren(
    ...Object.entries(facts).map(([name, value]) => {
      const text = typeof value === "number" && !Number.isSafeInteger(value) ? short(value) : `${value}`;
      return element("div", element("dt", name), element("dd", text));
    }),
  );
  const messages = reply.warnings.map(({ message }) => message);
  drawHeatMap(byId("heat-map"), correlation);
  drawEigenvalues(byId("eigenvalues"), eigenvalues);
  const some = eigenvalues.length < reply.n_variables;
  byId("eigenvalues-title").textContent = some ? `The ${eigenvalues.length} largest eigenvalues` : "Eigenvalues";
  const name = (index) => variables?.[index] ?? `variable ${positions[index]}`;
  const last = positions.length - 1;
  const thinned = positions.length < reply.n_variables ? `${positions.length} evenly spaced variables. ` : "";
  byId("heat-note").textContent = `${thinned}From ${name(0)} (top left) to ${name(last)}.`;
  byId("heat-map").onpointermove = ({ offsetX, offsetY, target }) => {
    const at = (offset) => Math.max(0, Math.min(last, Math.floor((offset / target.clientWidth) * (last + 1))));
    const [i, j] = [at(offsetY), at(offsetX)];
    byId("heat-note").textContent = `${name(i)} and ${name(j)}: ${correlation[i][j].toFixed(3)}`;
  };
  byId("warnings").replaceChildren(...messages.map((message) => element("li", message)));
  byId("result").hidden = false;
}

function showComparison(results) {
  const rows = results.map(({ rank, label, log_likelihood, seconds, parameters, error }) => [
    rank ?? "–",
    label,
    log_likelihood === null ? "–" : short(log_likelihood),
    seconds === null ? "–" : `${(1000 * seconds).toFixed(1)} ms`,
    error ?? (parameters.selected ? `chose ${parameters.selected}` : ""),
  ]);
  byId("comparison").tBodies[0].replaceChildren(
    ...rows.map((cells) => element("tr", ...cells.map((cell) => element("td", `${cell}`)))),
  );
  byId("comparison").hidden = false;
}

async function download() {
  const [format, outputs] = byId("download-kind").value.split(" ");
  const reply = await call(`v1/models/${shown.id}/outputs?${new URLSearchParams({ format, outputs })}`);
  await save(reply, `${outputs.replace(",", "-")}.${format}`);
}

export function setUpEstimates() {
  const on = (id, type, action) => byId(id).addEventListener(type, reporting("estimate", action));
  const use = (chosen) => {
    file = chosen;
    return estimate();
  };
  on("estimate-form", "submit", estimate);
  on("file", "change", () => use(byId("file").files[0]));
  on("example", "click", async () => {
    byId("file").value = "";
    await use(new File([await (await call("console/example.csv")).blob()], "example.csv"));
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
  on("compare", "click", compare);
  on("download", "click", download);
  on("key-form", "submit", loadMethods);
  on("key", "change", loadMethods);
  reporting("estimate", loadMethods)();
}
