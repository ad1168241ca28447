// The unusual points: scores a file of new samples against the model on show, and lists them all.

import { fetchOutputs } from "./api.js";
import { formatNumber } from "./charts.js";
import { fileIn, setFile } from "./files.js";
import { withBusyBar } from "./notices.js";
import { byId, fillTable, saveCsv } from "./page.js";
import { readSettings } from "./settings.js";
import { showWarnings } from "./wording.js";

// The form's settings that hold for the file of new samples too.
const SHARED_SETTINGS = ["delimiter", "decimal", "encoding", "na_values", "sheet", "table"];
// These could drop a sample in silence, so they are tried only if the file is refused without them.
const LAYOUT_SETTINGS = ["header", "index", "pivot", "skip_rows"];

let scoring = new AbortController();

function clearScores({ transform }) {
  scoring.abort();
  byId("scores").hidden = true;
  fillTable("unusual", []);
  const isOfChanges = !["none", "log", "clr"].includes(transform);
  byId("points-note").textContent = isOfChanges ? `The model is of ${transform.replace("_", " ")}, so send those, and not prices or levels.` : "";
}

// Empties the panel, for a model that has just been shown.
export function clearPoints(model) {
  setFile("points", null);
  clearScores(model);
}

function fetchScores(model, file, signal) {
  const settings = Object.entries(readSettings());
  const under = (names) => {
    const query = [["outputs", "p_value,mahalanobis"], ...settings.filter(([name]) => names.includes(name))];
    return fetchOutputs(model, query, { files: { points: file }, signal });
  };
  return under(SHARED_SETTINGS).catch((error) => {
    if (!error.code || !settings.some(([name]) => LAYOUT_SETTINGS.includes(name))) throw error;
    return under([...SHARED_SETTINGS, ...LAYOUT_SETTINGS]);
  });
}

// Lists the `points`, most unusual first, with the threshold and the choice that the panel has now.
function showScores(points, fileName) {
  const threshold = Number(byId("threshold").value);
  const passedOver = points.filter(({ isUnused }) => isUnused && !byId("score-unused").checked);
  const scored = points.filter(({ isUnused }) => !isUnused || byId("score-unused").checked);
  const isFlagged = ({ pValue }) => pValue <= threshold;
  const ranked = scored.toSorted((a, b) => a.pValue - b.pValue || b.distance - a.distance);
  fillTable("unusual", ranked.map((point) => [point.label, formatNumber(point.pValue, 2), formatNumber(point.distance), isFlagged(point) ? "yes" : ""]));
  const names = passedOver.slice(0, 5).map(({ label }) => label).join(", ") + (passedOver.length > 5 ? ` and ${passedOver.length - 5} more` : "");
  byId("points-note").textContent =
    `${scored.filter(isFlagged).length} of the ${scored.length} points in ${fileName} have a p-value of ${threshold} or less. ` +
    `Of as many usual samples, about ${formatNumber(threshold * scored.length, 2)} would.` +
    (names ? ` The model left out ${names}, and so does this list.` : "");
  byId("scores-download").onclick = () => {
    const rows = scored.map((point) => [point.label, point.pValue, point.distance, isFlagged(point)]);
    saveCsv([["point", "p_value", "squared_distance", "flagged"], ...rows], "scores.csv");
  };
}

// Scores the chosen file of new samples against the model. The signal `closed` stops the work.
export async function scorePoints(model, closed) {
  clearScores(model);
  scoring = new AbortController();
  const [file, stopped] = [fileIn("points"), AbortSignal.any([closed, scoring.signal])];
  const reply = await withBusyBar(`Scoring ${file.name}`, stopped, (signal) => fetchScores(model, file, signal));
  const unused = new Set(model.unused_columns);
  const points = reply.p_value.map((pValue, i) => {
    const label = reply.row_labels?.points?.[i];
    return { label: label ?? `point ${i + 1}`, pValue, distance: reply.mahalanobis[i], isUnused: unused.has(label) };
  });
  const hasUnused = points.some(({ isUnused }) => isUnused);
  byId("unused").hidden = !hasUnused;
  byId("score-unused").checked = false;
  // The server's warning that it scored an annotation is moot if the list leaves out each that it names.
  const isMoot = ({ code, message }) =>
    hasUnused && code === "suspected_annotation" && [...message.matchAll(/'([^']*)'/g)].every(([, name]) => unused.has(name));
  showWarnings("points-warnings", reply.warnings.filter((warning) => !isMoot(warning)), model.warnings);
  const show = () => showScores(points, file.name);
  byId("threshold").onchange = byId("score-unused").onchange = show;
  show();
  byId("scores").hidden = false;
}
