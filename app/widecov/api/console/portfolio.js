// The portfolio of least variance under the model on show: its weights, and its risk on new samples.

import { fetchOutputs } from "./api.js";
import { drawRanges, formatNumber } from "./charts.js";
import { withBusyBar } from "./notices.js";
import { byId, fillFacts, fillTable, saveCsv } from "./page.js";
import { namesOfVariables } from "./structure.js";
import { showWarnings } from "./wording.js";

const DEVIATIONS_FOR_95_PERCENT = 1.96;

const ABOUT_COVARIATES = {
  message:
    "This model has covariates, so these weights and this risk concern only what the covariates do not explain. " +
    "Unless you hedge the covariates, the portfolio's whole risk can be several times larger. To get that, estimate again without them.",
};

const hasCovariates = ({ options, files }) => "covariates" in { ...options, ...files };

// Empties the panel, and hides it for a model that cannot be one of returns.
export function clearPortfolio(model) {
  byId("portfolio-result").hidden = true;
  byId("portfolio").hidden = Boolean(model.complex) || ["log", "clr"].includes(model.transform);
}

// Returns the reply with the solution for a row of ones. If the model has no error bars, it comes
// without one, and `refusal` says why.
function fetchSolution(model, signal) {
  const request = { json: { rhs: [Array(model.n_variables).fill(1)] }, signal };
  // `components` makes the reply say which of the unnamed variables were kept.
  const outputs = model.variables ? "solution" : "solution,components";
  const under = (more) => fetchOutputs(model, { outputs: outputs + more, ...(!model.variables && { top: 1 }) }, request);
  return under(",solution_sd").catch(async (error) => {
    if (!error.code) throw error;
    return { ...(await under("")), refusal: error.message };
  });
}

// Shows the volatility that held-out samples gave, if any, beside the one that the estimate implies.
function showRisk(model, measured, implied, refusal) {
  const isShare = ["returns", "log_returns"].includes(model.transform);
  const format = (value) => (isShare ? `${formatNumber(100 * value, 3)}%` : formatNumber(value, 3));
  const span = model.periods ? `over ${model.periods} samples` : "per sample";
  const kind = hasCovariates(model) ? "residual volatility" : "volatility";
  const samplesInYear = model.periods || refusal ? 0 : Number(byId("samples-a-year").value);
  byId("year").hidden = Boolean(model.periods || refusal);
  fillFacts("risk", {
    ...(!refusal && { [`${kind} ${span}, on new samples`]: format(measured) }),
    ...(samplesInYear > 0 && { "the same, per year": format(measured * Math.sqrt(samplesInYear)) }),
    [`${refusal ? `${kind} ${span}, ` : ""}by the estimate alone`]: format(implied),
  });
  const ranges = [...(refusal ? [] : [["on new samples", measured]]), ["by the estimate alone", implied]];
  drawRanges(byId("risk-bars"), ranges.map(([label, sd]) => [label, DEVIATIONS_FOR_95_PERCENT * sd]), format);
  const bars = `19 in 20 returns should lie within the bar, around their mean${isShare ? "" : ", in the units of the file"}.`;
  byId("risk-note").textContent = refusal
    ? `The estimate alone understates the risk of its own portfolio, often by a third. The risk on new samples is not known. ${refusal}`
    : `Go by the risk on new samples, which is measured on rows that were held out. ${bars} The estimate alone usually understates the risk, since the weights are fitted to its errors.`;
}

// Finds the model's portfolio of least variance, and shows it. The signal `closed` stops the work.
export async function showPortfolio(model, closed) {
  const reply = await withBusyBar("Finding the portfolio", closed, (signal) => fetchSolution(model, signal));
  const [solution] = reply.solution;
  const total = solution.reduce((sum, value) => sum + value);
  const names = namesOfVariables(reply);
  const weights = solution.map((value, i) => [names(i), value / total]);
  fillTable("weights", weights.toSorted((a, b) => b[1] - a[1]).map(([name, weight]) => [name, `${(100 * weight).toFixed(2)}%`]));
  byId("weights-download").onclick = () => saveCsv([["variable", "weight"], ...weights], "weights.csv");
  const show = () => showRisk(model, reply.solution_sd?.[0] / total, 1 / Math.sqrt(total), reply.refusal);
  byId("samples-a-year").oninput = show;
  show();
  showWarnings("portfolio-warnings", [...(hasCovariates(model) ? [ABOUT_COVARIATES] : []), ...reply.warnings], model.warnings);
  byId("portfolio-result").hidden = false;
}
