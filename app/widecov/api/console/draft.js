// This tab's draft: the one unnamed model that its estimates keep on the server. Each replaces the last.

import { announceStoreChange, callApi } from "./api.js";

const KEY = "widecov-draft"; // in the tab's own storage, so that a reload leaves no second draft

// A browser may forbid storage, and the draft then lasts until a reload.
function remembered(action) {
  try {
    return action(sessionStorage);
  } catch {
    return null;
  }
}

let id = remembered((storage) => storage.getItem(KEY));
let latestChange = Promise.resolve();

export const isDraft = (model) => model.id === id;

// Deletes the draft, and then makes the model that `fit()` returns the new one, if `fit` is given.
// Changes take turns and are never broken off, or a model might be left whose id nobody knows.
export function replaceDraft(fit) {
  const change = latestChange.then(async () => {
    if (id) {
      await callApi(`v1/models/${id}`, { method: "DELETE" }).catch((error) => {
        if (error.code !== "not_found") throw error;
      });
    }
    let model;
    try {
      model = await fit?.();
      return model;
    } finally {
      id = model?.id ?? "";
      remembered((storage) => storage.setItem(KEY, id));
      announceStoreChange();
    }
  });
  latestChange = change.catch(() => {});
  return change;
}
