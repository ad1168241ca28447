// The files that the user has chosen, by the id of the control that takes each.

import { byId } from "./page.js";

const chosen = {};

export const fileIn = (id) => chosen[id];

// Puts a file in the control with this id, or empties it. `note` stands where its name would.
export function setFile(id, file, note = "") {
  chosen[id] = file;
  byId(`${id}-name`).textContent = file?.name ?? note;
  byId(`${id}-remove`)?.toggleAttribute("hidden", !file);
}

// Calls `action` whenever the user chooses a file in the control with this id, or removes it.
export function onFileChange(id, action) {
  byId(id).addEventListener("change", (event) => {
    const [file] = event.target.files;
    // A browser reports no change if the same path is chosen twice, though the file may be edited.
    event.target.value = "";
    event.stopPropagation();
    if (!file) return;
    setFile(id, file);
    action();
  });
  byId(`${id}-remove`)?.addEventListener("click", () => {
    setFile(id, null);
    action();
  });
}

// Throws if one of the files can no longer be read, as when it has been saved since it was chosen.
export async function requireUnchanged(files) {
  for (const file of files) {
    await file.slice(0, 1).arrayBuffer().catch(() => {
      throw new Error(`${file.name} has changed or moved since you chose it, or is no file. Choose it again.`);
    });
  }
}
