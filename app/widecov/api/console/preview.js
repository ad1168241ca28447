// The first rows and columns of the chosen file, as the server reads them under the form's settings.

import { fetchJson } from "./api.js";
import { withErrorShown } from "./notices.js";
import { button, byId, element } from "./page.js";
import { listAsText, textAsList } from "./settings.js";
import { showWarnings } from "./wording.js";

const ROLE_NAMES = { excluded: "left out", labels: "labels, left out", covariate: "covariate", weights: "weights" };

let loading = new AbortController();

// Adds a row's or column's `term` to the list in one control, or takes it out. No term stays in both.
function toggle(id, { term, role }) {
  const isOn = role === (id === "exclude" ? "excluded" : "covariate");
  if (isOn && !textAsList(byId(id).value).includes(term)) {
    const where = id === "exclude" ? "a number or a pattern in “Leave out”, or by “Use only”" : "its number in “Covariates”";
    throw new Error(`${term} is chosen by ${where}. Change it there.`);
  }
  for (const list of ["exclude", "covariates"]) {
    const others = textAsList(byId(list).value).filter((each) => each !== term);
    byId(list).value = listAsText(list === id && !isOn ? [...others, term] : others);
  }
  byId(id).dispatchEvent(new Event("change", { bubbles: true }));
}

// Returns the heading of a row or a column: its name, its role, and the buttons that change that.
function heading(title, entry, { canLeaveOut, canBeCovariate }) {
  // The two text fields serve the keyboard, which would otherwise stop at every button.
  const toggler = (label, id, role) =>
    button(label, withErrorShown("estimate", () => toggle(id, entry)), {
      tabIndex: -1,
      ariaPressed: `${entry.role === role}`,
      ariaLabel: `${label}: ${entry.name || title}`,
    });
  const buttons = [
    ...(canLeaveOut ? [toggler("Leave out", "exclude", "excluded")] : []),
    ...(canBeCovariate ? [toggler("Covariate", "covariates", "covariate")] : []),
  ];
  const role = entry.error && entry.role !== "excluded" ? "holds text" : (ROLE_NAMES[entry.role] ?? entry.role);
  const parts = canLeaveOut || canBeCovariate || entry.cells ? [element("small", role), element("div", ...buttons)] : [];
  return element("th", element("span", title), ...parts);
}

function draw({ rows, columns }, rowsAreVariables) {
  const hasLabels = columns.some(({ role }) => role === "labels");
  const styled = (cell, ...entries) => {
    cell.classList.add(...entries.map(({ role, error }) => (error && role !== "excluded" ? "faulty" : role)));
    return cell;
  };
  // A cell for each column, with dots where the preview passes over some.
  const across = (tag, cellOf) =>
    columns.flatMap((column, i) => [...(i && column.number > columns[i - 1].number + 1 ? [element(tag, "…")] : []), cellOf(column)]);
  const head = across("th", (column) => {
    const can = { canLeaveOut: column.role !== "labels", canBeCovariate: !rowsAreVariables };
    return styled(heading(column.name || `column ${column.number}`, column, can), column);
  });
  const body = rows.map((row, i) => {
    const isVariable = rowsAreVariables && Boolean(row.name);
    const title = (!hasLabels && row.name) || `row ${row.number}`;
    const first = heading(title, { name: row.name, term: row.name, role: row.role }, { canLeaveOut: isVariable, canBeCovariate: isVariable });
    return element("tr", styled(first, row), ...across("td", (column) => styled(element("td", column.cells[i] || "–"), row, column)));
  });
  byId("preview-table").tHead.replaceChildren(element("tr", element("td"), ...head));
  byId("preview-table").tBodies[0].replaceChildren(...body);
}

export function clearPreview() {
  loading.abort();
  byId("preview").hidden = true;
}

// Shows how the `files` of a request are read under its `options`, or why they cannot be.
export async function showPreview({ files, options }) {
  loading.abort();
  const { signal } = (loading = new AbortController());
  const path = `v1/preview?${new URLSearchParams(options)}`;
  byId("preview").ariaBusy = "true";
  const preview = await fetchJson(path, { files, signal }).catch((error) => ({ error, warnings: [] }));
  if (signal.aborted) return;
  Object.assign(byId("preview"), { hidden: false, ariaBusy: "false" });
  byId("preview-table").hidden = Boolean(preview.error);
  showWarnings("preview-warnings", preview.warnings);
  if (!preview.error) draw(preview, options.layout === "variables_by_samples");
  byId("preview-note").textContent =
    preview.error?.message ??
    `${files.data.name} is read as ${preview.n_samples} samples of ${preview.n_variables} variables. These are its first rows.`;
}
