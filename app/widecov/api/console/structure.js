// What a fitted model shows of its variables: their correlations, components and links.

import { fetchOutputs } from "./api.js";
import { drawHeatMap, drawProfile } from "./charts.js";
import { withBusyBar } from "./notices.js";
import { byId, element, fillTable } from "./page.js";

// How many of each to show.
const COMPONENTS = 4;
const LINKS = 10;

const DARK = matchMedia("(prefers-color-scheme: dark)");

// Names a variable, which the service gives by its name or else by its position from 0.
const variableName = (variable) => (typeof variable === "number" ? `variable ${variable + 1}` : variable);

// Returns a function that names the variable at each place of a reply's vectors.
export const namesOfVariables = ({ variables, subset }) => (place) => variables?.[place] ?? variableName(subset?.[place] ?? place);

// Returns real numbers as they are, and the moduli of complex ones, which come as two arrays.
const realOrModulus = (array) => (array.imag ? moduli(array.real, array.imag) : array);
const moduli = (real, imag) => (Array.isArray(real) ? real.map((part, i) => moduli(part, imag[i])) : Math.hypot(real, imag));
const complexNote = (model) => (model.complex ? " Complex numbers are shown by their size." : "");

// Shows the correlations of a model's overview, in the order of the file or by cluster.
function showHeatMap(model, { positions, variables, correlation, order: clustered }) {
  const canvas = byId("heat-map");
  const last = positions.length - 1;
  const name = (index) => variables?.[index] ?? `variable ${positions[index]}`;
  const thinned = positions.length < model.n_variables ? `${positions.length} evenly spaced variables. ` : "";
  // Wide estimates are shrunk, and would look blank on a scale that runs to 1.
  const sorted = Float64Array.from(correlation.flatMap((row, i) => row.slice(0, i)), Math.abs).sort();
  const saturatedAt = Math.max(Math.ceil(10 * (sorted[Math.floor(0.995 * sorted.length)] ?? 1)) / 10, 0.2);
  byId("scale-low").textContent = `−${saturatedAt}`;
  byId("scale-high").textContent = saturatedAt;
  const draw = () => {
    const order = byId("by-cluster").checked ? clustered : positions.map((_, index) => index);
    drawHeatMap(canvas, correlation, order, saturatedAt);
    byId("heat-note").textContent = `${thinned}From ${name(order[0])} (top left) to ${name(order[last])}. Point at a cell, or tap it, to read it.${complexNote(model)}`;
    // A finger does not hover, so a tap names the cell too.
    canvas.onpointermove = canvas.onpointerdown = ({ offsetX, offsetY }) => {
      const at = (offset) => Math.max(0, Math.min(last, Math.floor((offset / canvas.clientWidth) * (last + 1))));
      const [i, j] = [order[at(offsetY)], order[at(offsetX)]];
      byId("heat-note").textContent = `${name(i)} and ${name(j)}: ${correlation[i][j].toFixed(3)}`;
    };
  };
  byId("by-cluster").onchange = DARK.onchange = draw;
  draw();
}

// Lists the leading principal components, and returns the note to put under them.
async function showComponents(model, signal) {
  const reply = await fetchOutputs(model, { outputs: "components", top: COMPONENTS }, { signal });
  const { components, diagnostics } = reply;
  const items = realOrModulus(components.vectors).map((vector, index) => {
    const share = (100 * components.eigenvalues[index]) / diagnostics.trace;
    const heaviest = [...vector.keys()].sort((a, b) => Math.abs(vector[b]) - Math.abs(vector[a])).slice(0, 3);
    const names = heaviest.map(namesOfVariables(reply)).join(", ");
    const item = element("li", `${Number(share.toPrecision(2))}% of the variance; most in ${names}`);
    drawProfile(item, vector);
    return item;
  });
  byId("components").replaceChildren(...items);
  return `The weight of each variable, in the order of the file.${complexNote(model)}`;
}

// Lists the pairs with the largest partial correlations, and returns the note to put under them.
async function showLinks(model, signal) {
  const { links } = await fetchOutputs(model, { outputs: "links", top: LINKS }, { signal });
  const rows = realOrModulus(links.partial_correlation).map((value, i) => [variableName(links.first[i]), variableName(links.second[i]), value]);
  const linked = rows.filter(([, , value]) => Math.abs(value) >= 0.0005);
  fillTable("links", linked.map(([first, second, value]) => [first, second, value.toFixed(3)]));
  return linked.length ? `Each pair's correlation, given all the other variables.${complexNote(model)}` : "No two variables are linked.";
}

// Shows the correlations of a model's overview, and then its components and links, which take long
// for a wide model. A failure of those appears only in its own note. The signal `closed` stops the work.
export async function showStructure(model, overview, closed) {
  showHeatMap(model, overview);
  byId("components").replaceChildren();
  fillTable("links", []);
  const parts = { components: showComponents, links: showLinks };
  for (const part in parts) byId(`${part}-note`).textContent = "Working…";
  for (const [part, show] of Object.entries(parts)) {
    const note = await withBusyBar(`Finding the ${part}`, closed, (signal) => show(model, signal)).catch((error) =>
      error.name === "AbortError" ? "Cancelled." : error.message,
    );
    if (closed.aborted) return;
    byId(`${part}-note`).textContent = note;
  }
}
