// Helpers for the page that every panel uses. Text from a file reaches it as text, never as markup.

const ROWS_AT_ONCE = 500; // a browser stalls on a table of many thousands

export const byId = (id) => document.getElementById(id);

// Creates an element with these children.
export function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

// Creates a button that runs `action` and submits no form. `properties` are set on it.
export const button = (label, action, properties = {}) =>
  Object.assign(element("button", label), { type: "button", onclick: action }, properties);

// Replaces a table's rows with these arrays of cells, and hides the table if there are none. A long
// table ends with a button that shows more.
export function fillTable(id, rows) {
  const table = byId(id);
  const showFrom = (start) => {
    const end = start + ROWS_AT_ONCE;
    const cells = (row) => row.map((cell) => element("td", cell));
    table.tBodies[0].append(...rows.slice(start, end).map((row) => element("tr", ...cells(row))));
    table.deleteTFoot();
    if (end >= rows.length) return;
    const more = button(`Show more of the other ${rows.length - end}`, () => showFrom(end));
    table.createTFoot().append(element("tr", Object.assign(element("td", more), { colSpan: rows[0].length })));
  };
  table.tBodies[0].replaceChildren();
  showFrom(0);
  table.hidden = !rows.length;
}

// Fills a description list with a term for each of the `facts`.
export const fillFacts = (id, facts) =>
  byId(id).replaceChildren(
    ...Object.entries(facts).map(([name, value]) => element("div", element("dt", name), element("dd", value))),
  );

// Offers a blob to the user as a download with this file name.
export function saveAs(blob, name) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// Offers rows of cells as a CSV file. Text that a spreadsheet would run as a formula gets a leading
// apostrophe, as it does in the server's own CSV.
export function saveCsv(rows, name) {
  const isFormula = (text) => /^[=+\-@\t\r]/.test(text) && Number.isNaN(Number(text));
  const quoted = (text) => `"${isFormula(text) ? "'" : ""}${text.replaceAll('"', '""')}"`;
  const line = (row) => `${row.map((cell) => (typeof cell === "string" ? quoted(cell) : cell)).join(",")}\n`;
  saveAs(new Blob(rows.map(line), { type: "text/csv" }), name);
}
