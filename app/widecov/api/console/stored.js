// The list of the models and experiments that the server holds, so that a reload loses nothing.

import { byId, callApi, element, isActive, announceStoreChange } from "./api.js";
import { withErrorShown } from "./notices.js";

const POLL_MILLISECONDS = 2000;
const PAGE = 20;
const KINDS = {
  models: {
    table: "models",
    noun: "model",
    cells: (model) => [model.method, `${model.n_samples} × ${model.n_variables}`],
  },
  simulations: {
    table: "jobs",
    noun: "experiment",
    cells: (job) => [job.preset ?? "custom", `${job.progress.done} of ${job.progress.total}`],
  },
};

let timer = null;
const drawn = {}; // each table's last contents, since redrawing would take the keyboard's focus

function button(label, action) {
  return Object.assign(element("button", label), { type: "button", onclick: action });
}

function row(kind, item, open) {
  const remove = async () => {
    const [name, made] = [KINDS[kind].cells(item)[0], new Date(item.created_at).toLocaleString()];
    if (!confirm(`Delete the ${name} ${KINDS[kind].noun} of ${made}? This cannot be undone.`)) return;
    await callApi(`v1/${kind}/${item.id}`, { method: "DELETE" });
    document.dispatchEvent(new CustomEvent("deleted", { detail: item.id }));
    announceStoreChange();
  };
  const cells = [new Date(item.created_at).toLocaleString(), ...KINDS[kind].cells(item), item.status];
  const actions = [button("Open", () => open(item.id)), " ", button("Delete", withErrorShown("stored", remove))];
  return element("tr", ...cells.map((cell) => element("td", cell)), element("td", ...actions));
}

// Redraws both tables from the server, and polls again while any job is unfinished.
async function refresh(openers) {
  const pages = [];
  for (const [kind, { table }] of Object.entries(KINDS)) {
    const text = await (await callApi(`v1/${kind}?limit=${PAGE}`)).text();
    const page = JSON.parse(text);
    if (drawn[kind] !== text) {
      byId(table).tBodies[0].replaceChildren(...page.items.map((item) => row(kind, item, openers[kind])));
    }
    drawn[kind] = text;
    byId(table).hidden = !page.total;
    pages.push(page);
  }
  const more = pages.some((page) => page.next) ? `The newest ${PAGE} of each are shown.` : "";
  byId("stored-status").textContent = pages.some((page) => page.total) ? more : "Nothing is stored yet.";
  clearTimeout(timer);
  if (pages.some((page) => page.items.some(isActive))) timer = setTimeout(announceStoreChange, POLL_MILLISECONDS);
}

// Keeps the list up to date. `openers` has, for each kind, the function that opens an item by id.
export function setUpStored(openers) {
  document.addEventListener("store-changed", withErrorShown("stored", () => refresh(openers)));
  byId("key").addEventListener("change", announceStoreChange);
  announceStoreChange();
}
