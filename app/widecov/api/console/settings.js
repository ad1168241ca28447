// The estimate's form, as options of the API and back. A control's `name` is its option.

import { byId } from "./page.js";

export const USUAL_METHOD = "blend";

const form = () => byId("estimate-form");
const controls = () => [...form().elements].filter(({ name, type }) => name && type !== "file");

// Returns the control for an option or an array, if there is one.
export const controlFor = (name) => [...form().elements].find((control) => control.name === name);

// Returns the words beside a control.
export const labelOf = (control) =>
  [...control.labels[0].childNodes].map((node) => (node.nodeType === Node.TEXT_NODE ? node.data : "")).join("").trim();

// Returns the words by which a control shows a value: "" for a tick, or null if it cannot show it.
export function wordsFor(control, value) {
  if (control.type === "checkbox") return value === control.value ? "" : null;
  return control.options ? ([...control.options].find((each) => each.value === value)?.text ?? null) : value;
}

// Returns a control's label with the `words` of its value, such as "Rows are: variables".
export const labelWith = (control, words) => [labelOf(control), words].filter(Boolean).join(": ");

// A list is written with commas, or as JSON if those would not give it back.
export function listAsText(list) {
  const isPlain = list.every((term) => typeof term === "string" && !/,|^[\s[]|\s$/.test(term));
  return isPlain ? list.join(", ") : JSON.stringify(list);
}

export function textAsList(text) {
  try {
    if (text.trim().startsWith("[")) return JSON.parse(text).map(String);
  } catch {
    // It is a name that starts with a bracket.
  }
  return text.split(",").map((term) => term.trim()).filter(Boolean);
}

const asText = (value) => (Array.isArray(value) ? listAsText(value) : `${value ?? "(too long to record)"}`);

// Returns the options that the form sets.
export function readSettings() {
  const set = controls().filter(({ type, checked, value }) => (type === "checkbox" ? checked : value.trim()));
  const own = set.map(({ name, value }) => [name, value.trim()]);
  return Object.fromEntries([...own, ...new URLSearchParams(byId("more").value.trim())]);
}

// Sets the form to these options and nothing else, and unfolds the parts in which one is set.
export function showSettings(options) {
  form().reset();
  const others = [];
  for (const [name, value] of Object.entries(options)) {
    const [control, text] = [controlFor(name), asText(value)];
    if (!control || wordsFor(control, text) === null) {
      others.push(new URLSearchParams({ [name]: text }));
      continue;
    }
    if (control.type === "checkbox") control.checked = true;
    else control.value = text;
    control.closest("details")?.setAttribute("open", "");
  }
  byId("more").value = others.join("&");
  if (others.length) byId("more").closest("details").open = true;
}

// Returns options in the words of the form, such as "Rows are: variables".
export const describeSettings = (options) =>
  Object.entries(options).map(([name, value]) => {
    const control = controlFor(name);
    const words = control ? wordsFor(control, asText(value)) : null;
    return words === null ? `${name}=${asText(value)}` : labelWith(control, words);
  });
