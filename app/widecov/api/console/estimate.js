// The estimate panel. Text from a file reaches the page only through textContent.

import { byId, call, reporting, save } from "./api.js";
import { drawEigenvalues, drawHeatMap, short } from "./charts.js";

const MOST_DRAWN_VARIABLES = 1500;

let file = null;
let methods = [];
let shown = null; // the request behind the result on the page

const element = (tag, ...children) => {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
};

const post = (route, { file, options }, more = {}) =>
  call(`v1/${route}?${new URLSearchParams({ ...options, ...more })}`, {
    method: "POST",
    headers: { "Content-Type": "application/octet-stream" }, // the content decides
    body: file,
  });

async function loadMethods() {
  if (methods.length) return;
  methods = (await (await call("v1/methods")).json()).methods.filter((m) => !m.needs_truth);
  byId("method").replaceChildren(...methods.map(({ name }) => new Option(name)));
  byId("method").value = "auto";
  describeMethod();
}

function describeMethod() {
  const method = methods.find(({ name }) => name === byId("method").value);
  byId("best-for").textContent = `Best for: ${method.best_for}`;
}

async function estimate() {
  await loadMethods();
  if (!file) throw new Error("Choose a file first, or use the example.");
  const chosen = Object.fromEntries(["method", "layout", "missing"].map((id) => [id, byId(id).value]));
  const more = Object.fromEntries(new URLSearchParams(byId("more").value.trim()));
  const request = (shown = { file, options: { ...chosen, ...more } });
  const ask = async (outputs) => (await post("estimate", request, { outputs, format: "json" })).json();
  byId("result").hidden = byId("comparison").hidden = true;
  byId("estimate-status").textContent = `Estimating from ${file.name}…`;

  let reply = await ask("variances");
  if (reply.n_variables <= MOST_DRAWN_VARIABLES) reply = await ask("correlation,eigenvalues");
  if (shown !== request) return;
  showEstimate(reply);

  byId("estimate-status").textContent = "Comparing methods…";
  const parameters = methods.flatMap((method) => method.parameters.map(({ name }) => name));
  const options = { ...request.options };
  for (const name of ["method", "outputs", "format", ...parameters]) delete options[name];
  const comparison = await (await post("compare", { ...request, options })).json();
  if (shown !== request) return;
  showComparison(comparison.results);
  byId("estimate-status").textContent = `Estimated from ${request.file.name}.`;
}

function showEstimate(reply) {
  const { candidates, ...parameters } = reply.parameters;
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
  document.querySelector(".figures").hidden = !reply.correlation;
  if (reply.correlation) {
    drawHeatMap(byId("heat-map"), reply.correlation);
    drawEigenvalues(byId("eigenvalues"), reply.eigenvalues);
    const name = (index) => reply.variables?.[index] ?? `variable ${index + 1}`;
    const last = reply.n_variables - 1;
    byId("heat-note").textContent = `From ${name(0)} (top left) to ${name(last)}.`;
    byId("heat-map").onpointermove = ({ offsetX, offsetY, target }) => {
      const at = (offset) => Math.max(0, Math.min(last, Math.floor((offset / target.clientWidth) * (last + 1))));
      const [i, j] = [at(offsetY), at(offsetX)];
      byId("heat-note").textContent = `${name(i)} and ${name(j)}: ${reply.correlation[i][j].toFixed(3)}`;
    };
  } else {
    messages.push(`Figures are drawn for up to ${MOST_DRAWN_VARIABLES} variables.`);
  }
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
  const reply = await post("estimate", shown, { format, outputs });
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
  on("download", "click", download);
  on("key-form", "submit", loadMethods);
  on("key", "change", loadMethods);
  reporting("estimate", loadMethods)();
}
