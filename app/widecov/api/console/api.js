// Calls to the public API. Paths are relative, so the console also works behind a prefix.

import { requireUnchanged } from "./files.js";
import { withdrawError } from "./notices.js";
import { byId } from "./page.js";
import { reword } from "./wording.js";

export const SERVER_IS_AWAY = "The server did not answer. Check that it is running, then try again.";

// Whether a job or a model has yet to finish.
export const isActive = ({ status }) => status === "queued" || status === "running";

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// Tells the list of stored models and studies to refresh itself.
export const announceStoreChange = () => document.dispatchEvent(new Event("store-changed"));

// Fetches a path with the page's API key. `files` are sent as a form, each under its array's name,
// and `json` as JSON. A failure throws an Error worded for the user, with the API's `code` if it has one.
export async function callApi(path, { headers = {}, files, json, ...request } = {}) {
  const key = byId("key").value.trim();
  if (/[^ -~]/.test(key)) throw new Error("The API key has a character that no key can have. Enter it again.");
  if (key) headers = { ...headers, Authorization: `Bearer ${key}` };
  if (files) request = { method: "POST", body: await formOf(files), ...request };
  if (json) {
    request = { method: "POST", body: JSON.stringify(json), ...request };
    headers = { ...headers, "Content-Type": "application/json" };
  }
  let reply;
  try {
    reply = await fetch(path, { headers, ...request });
  } catch (error) {
    if (request.signal?.aborted) throw error;
    await requireUnchanged(Object.values(files ?? {}));
    if (await isServerAway()) throw new Error(SERVER_IS_AWAY);
    const hint = files ? " The file may be too large for it, or for a proxy before it." : "";
    throw new Error(`The server is running, but this request was broken off.${hint} Try again.`);
  }
  if (reply.ok) {
    withdrawError(SERVER_IS_AWAY);
    return reply;
  }
  if (reply.status === 401) {
    throw new Error("This server needs a valid API key. Enter it at the top of the page.");
  }
  const { detail, code } = await reply.json().catch(() => ({}));
  const isFromProxy = !code && [502, 504].includes(reply.status);
  if (isFromProxy && (await isServerAway())) throw new Error(SERVER_IS_AWAY);
  throw Object.assign(new Error(detail ? reword(detail) : `The request failed, with the status ${reply.status}.`), { code });
}

// Does as `callApi`, and returns the reply's JSON.
export const fetchJson = async (path, request) => (await callApi(path, request)).json();

// Returns the path of a model's own fit, which a later fit under its name does not change.
export const pathOfFit = (model) => `v1/models/${model.fit_id ?? model.id}`;

// Returns the JSON reply with the outputs that `query` asks of a model.
export const fetchOutputs = (model, query, request) =>
  fetchJson(`${pathOfFit(model)}/outputs?${new URLSearchParams(query)}`, request);

async function formOf(files) {
  await requireUnchanged(Object.values(files));
  const form = new FormData();
  // A blob has no type, so the server goes by the content and not by the browser's guess.
  for (const [array, file] of Object.entries(files)) form.append(array, new Blob([file]), file.name);
  return form;
}

// A browser fails a request in the same way whatever the cause, so the server is asked directly.
const isServerAway = () => fetch("healthz", { cache: "no-store" }).then(({ ok }) => !ok, () => true);

// Yields a job each time its stream of server-sent events reports it. EventSource cannot send an
// API key, so the stream is read by hand.
export async function* jobEvents(path, signal) {
  const reader = (await callApi(path, { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (;;) {
    const { done, value } = await reader.read().catch(() => ({ done: true }));
    signal.throwIfAborted();
    if (done) return;
    const lines = (pending + value).split("\n");
    pending = lines.pop();
    // Each event holds the whole job, so only the newest matters.
    const newest = lines.findLast((line) => line.startsWith("data:"));
    if (newest) yield JSON.parse(newest.slice("data:".length));
  }
}
