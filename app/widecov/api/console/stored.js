// The lists of the models and studies that the server holds, a page at a time.

import { announceStoreChange, callApi, fetchJson, isActive } from "./api.js";
import { isDraft } from "./draft.js";
import { withErrorShown } from "./notices.js";
import { button, byId, element, fillTable } from "./page.js";
import { titleOfStudy } from "./study.js";

const POLL_MILLISECONDS = 2000;
const PAGE = 20;

const madeAt = (item) => new Date(item.created_at).toLocaleString();

// For each kind: its table, a row's first cells, the words that name an item, and the page on show.
// `drawn` is that page's last contents, since redrawing would take the keyboard's focus.
const KINDS = {
  models: {
    table: "models",
    cells: (model) => [
      model.name ?? (isDraft(model) ? "your draft" : "no name"),
      model.files?.data ?? "–",
      model.method,
      `${model.n_samples} × ${model.n_variables}`,
    ],
    describe: ({ name, method, files }) =>
      `${name ? `the model ${name}` : `the unnamed ${method} model`}${files?.data ? `, from ${files.data}` : ""}`,
    offset: 0,
    drawn: null,
  },
  simulations: {
    table: "jobs",
    cells: (job) => [titleOfStudy(job), `${job.progress.done} of ${job.progress.total}`],
    describe: (job) => `the ${isActive(job) ? "unfinished " : ""}study “${titleOfStudy(job)}”`,
    offset: 0,
    drawn: null,
  },
};

let timer = null;
let refreshes = 0;

function row(kind, item, open) {
  const { cells, describe } = KINDS[kind];
  const remove = async () => {
    if (!confirm(`Delete ${describe(item)}, made on ${madeAt(item)}? This cannot be undone.`)) return;
    await callApi(`v1/${kind}/${item.id}`, { method: "DELETE" }).finally(announceStoreChange);
    byId("stored-title").focus({ preventScroll: true }); // the button that had the focus is going
    document.dispatchEvent(new CustomEvent("deleted", { detail: item.id }));
  };
  const actions = element("span", button("Open", () => open(item.id)), " ", button("Delete", withErrorShown("stored", remove)));
  return [...cells(item), madeAt(item), item.status, actions];
}

function drawPage(kind, { items, total, next }, open) {
  const list = KINDS[kind];
  const turn = (label, step, disabled) => {
    const go = () => {
      list.offset = Math.max(0, list.offset + step);
      announceStoreChange();
    };
    return button(label, go, { disabled });
  };
  fillTable(list.table, items.map((item) => row(kind, item, open)));
  const place = element("span", `${list.offset + 1} to ${list.offset + items.length} of ${total}`);
  byId(`${list.table}-pages`).replaceChildren(turn("Newer", -PAGE, !list.offset), turn("Older", PAGE, !next), place);
  byId(`${list.table}-pages`).hidden = total <= PAGE;
}

// Returns the page of a kind that is on show, or the last one if deletions have emptied that.
async function fetchPage(kind) {
  const list = KINDS[kind];
  const page = await fetchJson(`v1/${kind}?limit=${PAGE}&offset=${list.offset}`);
  if (page.items.length || !list.offset) return page;
  list.offset = Math.max(0, Math.min(list.offset - PAGE, PAGE * Math.floor((page.total - 1) / PAGE)));
  return fetchPage(kind);
}

// Redraws both lists from the server, and polls again while any job on show is unfinished.
async function refresh(openers) {
  const turn = ++refreshes;
  const pages = { models: await fetchPage("models"), simulations: await fetchPage("simulations") };
  if (turn !== refreshes) return; // a later refresh knows better
  for (const [kind, page] of Object.entries(pages)) {
    const contents = JSON.stringify([page, page.items.map(isDraft)]);
    if (KINDS[kind].drawn !== contents) drawPage(kind, page, openers[kind]);
    KINDS[kind].drawn = contents;
  }
  byId("find-form").hidden = pages.models.total <= PAGE;
  byId("stored-status").textContent = Object.values(pages).some(({ total }) => total) ? "" : "Nothing is stored yet.";
  clearTimeout(timer);
  if (Object.values(pages).some(({ items }) => items.some(isActive))) timer = setTimeout(announceStoreChange, POLL_MILLISECONDS);
}

// Keeps the lists up to date. `openers` has, for each kind, the function that opens an item by id.
export function setUpStored(openers) {
  document.addEventListener("store-changed", withErrorShown("stored", () => refresh(openers)));
  byId("key").addEventListener("change", announceStoreChange);
  byId("find-form").addEventListener("submit", withErrorShown("stored", () => openers.models(byId("find").value.trim())));
  announceStoreChange();
}
