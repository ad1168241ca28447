// Rewords the server's messages, which name the API's options, so that they name the page's controls.

import { byId, element } from "./page.js";
import { controlFor, labelOf, labelWith, wordsFor } from "./settings.js";

// Options that have no control of their own, and so are typed into "Other options".
const TYPED_OPTIONS = new Set(
  "bandwidth center ddof dtype gamma layout loss penalty periods rank select shape shrinkage target variables".split(" "),
);
// The page's words for the API's arrays and outputs.
const NAMES = {
  data: "the file",
  points: "the file of new samples",
  p_value: "p-value",
  mahalanobis: "the squared distance",
  solution_sd: "the portfolio's risk",
};
// Advice that only a program can follow, and what stands in its place.
const FOR_PROGRAMS = [
  [/ \(with curl[^)]*\)|; with curl, [^.]*/g, ""],
  [/, and (check its|that its) Content-Type[^.]*/g, ""],
  [/ (Correct its Content-Type|To send a table of covariates from Python|A stack of matrices goes to|List `methods` to)[^.]*\./g, ""],
  [/, with outputs=links/g, ""],
  [/^There is no (model|simulation) '[\da-f]{32}'.*/, "That is no longer on the server. It may have been deleted from another page."],
  [/ GET \/v1\/models lists yours\./, " A name must match exactly."],
  [/, or for format=npz/g, ", or download npz"],
  [/add \?(shape=\S+&dtype=\w+)/g, "put “$1” in “Other options”"],
];
// In this order: text that is quoted from the file or already reworded, a setting with any further
// values, a name in backticks, and a value that stands alone.
const MENTION =
  /(?<!\w)'[^']*'(?!\w)|“[^”]*”|`?\b(?<option>[a-z_]+)=(?<value>-?[a-z\d_]+(?:[.,+]-?\w+)*)`?(?<others>(?:(?:,| or) [a-z_]+\b(?!=))*)|`(?<name>[^`]+)`|\b(?<alone>drop_samples|drop_variables)\b/g;

// Quotes words that stand on the page, and says which folded part of the form holds their control.
function quoted(words, control) {
  const part = control.closest("details")?.querySelector("summary").textContent;
  return part ? `“${words}” (under ${part})` : `“${words}”`;
}

function setting(option, value, others = "") {
  const control = controlFor(option);
  const words = control ? wordsFor(control, value) : null;
  if (words === null) {
    return TYPED_OPTIONS.has(option) ? `${option}=${value} in ${quoted("Other options", byId("more"))}${others}` : null;
  }
  const asChoice = (word) => (control.options && wordsFor(control, word) ? `“${wordsFor(control, word)}”` : word);
  return quoted(labelWith(control, words), control) + others.replace(/[a-z_]+/g, asChoice);
}

function named(name, startsSentence) {
  const control = controlFor(name);
  if (control) return control.type === "file" ? `“${labelOf(control)}”` : quoted(labelOf(control), control);
  const words = Object.hasOwn(NAMES, name) ? NAMES[name] : `“${name}”`;
  return startsSentence ? words[0].toUpperCase() + words.slice(1) : words;
}

// Returns a message of the server's in the words of the page.
export function reword(message) {
  const text = FOR_PROGRAMS.reduce((text, [advice, instead]) => text.replace(advice, instead), message);
  return text.replace(MENTION, (found, ...rest) => {
    const [place, , { option, value, others, name, alone }] = rest.slice(-3);
    if (option) return setting(option, value, others) ?? found;
    if (alone) return setting("missing", alone);
    return name ? named(name, place === 0 || text.slice(0, place).endsWith(". ")) : found;
  });
}

// Lists a reply's warnings in the list with this id, apart from those that are `known` already.
export function showWarnings(id, warnings, known = []) {
  const own = warnings.filter(({ message }) => !known.some((each) => each.message === message));
  byId(id).replaceChildren(...own.map(({ message }) => element("li", reword(message))));
}
