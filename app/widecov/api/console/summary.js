// What a model says of itself: its settings, sizes, warnings and eigenvalues; and a ranking of methods.

import { drawEigenvalues, formatNumber } from "./charts.js";
import { byId, fillFacts, fillTable } from "./page.js";
import { describeSettings } from "./settings.js";
import { reword, showWarnings } from "./wording.js";

// Returns the options of a model's fit. Of one from an earlier release, only a few are known.
export function settingsOf(model) {
  const { method, transform, standardize, robust, pseudocount, periods } = model;
  const known = Object.entries({ transform, standardize, robust, pseudocount, periods });
  return { method, ...(model.options ?? Object.fromEntries(known.filter(([, value]) => value && value !== "none"))) };
}

function showModelSettings(model) {
  const { data: file, ...beside } = model.files ?? {};
  const sent = [...(file ? [`File: ${file}`] : []), ...Object.entries(beside).flatMap(([array, name]) => describeSettings({ [array]: name ?? "sent" }))];
  const caveat = model.options ? [] : ["An earlier release stored this model, and recorded no other settings."];
  byId("result-settings").textContent = [...sent, ...describeSettings(settingsOf(model)), ...caveat].join(" · ");
}

// Shows a fitted model's settings, facts and warnings, and the eigenvalues of its overview.
export function showSummary(model, { eigenvalues }) {
  const { candidates, members, path, score, knowledge = {}, ...parameters } = model.parameters;
  for (const [array, share] of Object.entries(knowledge)) parameters[`weight on the ${array}`] = `${Math.round(100 * share)}%`;
  const facts = {
    method: model.method,
    ...parameters,
    ...(Number.isFinite(score) && { "held-out log-likelihood": score }),
    ...(model.periods && { periods: model.periods }),
    samples: model.n_samples,
    variables: model.n_variables,
    "rank of the data": model.diagnostics.rank,
    "condition number": model.diagnostics.condition_number,
  };
  const asText = (value) => (typeof value === "number" && !Number.isSafeInteger(value) ? formatNumber(value) : `${value}`);
  fillFacts("facts", Object.fromEntries(Object.entries(facts).map(([name, value]) => [name.replaceAll("_", " "), asText(value)])));
  showModelSettings(model);
  showWarnings("warnings", model.warnings);
  drawEigenvalues(byId("eigenvalues"), eigenvalues);
  const isPartial = eigenvalues.length < model.n_variables;
  byId("eigenvalues-title").textContent = isPartial ? `The ${eigenvalues.length} largest eigenvalues` : "Eigenvalues";
  showComparison({ results: [], warnings: [] });
}

// Shows the ranking in the reply to a comparison, and which methods it left out.
export function showComparison({ results, warnings }) {
  const note = ({ error, parameters, knowledge }) => {
    if (error) return reword(error);
    return parameters.selected ? `chose ${parameters.selected}` : knowledge?.length ? `with the ${knowledge.join(" and ")}` : "";
  };
  const rows = results.map((row) => [
    row.rank ?? "–",
    row.label,
    row.log_likelihood === null ? "–" : formatNumber(row.log_likelihood),
    row.seconds === null ? "–" : `${(1000 * row.seconds).toFixed(1)} ms`,
    note(row),
  ]);
  fillTable("comparison", rows);
  byId("comparison-note").textContent = reword(warnings.find(({ code }) => code === "methods_left_out")?.message ?? "");
}
