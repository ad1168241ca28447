// Calls to the public API, and the helpers for the page that every panel uses.
// Paths are relative, so the console also works behind a prefix.

export const byId = (id) => document.getElementById(id);

// Creates an element with these children. Strings become text, never markup.
export function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

// Replaces a table's rows with these arrays of cells, and hides the table if there are none.
export function fillTable(id, rows) {
  const cells = (row) => row.map((cell) => element("td", `${cell}`));
  byId(id).tBodies[0].replaceChildren(...rows.map((row) => element("tr", ...cells(row))));
  byId(id).hidden = !rows.length;
}

// Whether a job or a model has yet to finish.
export const isActive = ({ status }) => status === "queued" || status === "running";

// Tells the list of stored models and experiments to refresh itself.
export const announceStoreChange = () => document.dispatchEvent(new Event("store-changed"));

// Fetches a path with the page's API key. A failure throws an Error worded for the user.
export async function callApi(path, { headers = {}, ...request } = {}) {
  const key = byId("key").value.trim();
  if (key) headers = { ...headers, Authorization: `Bearer ${key}` };
  let reply;
  try {
    reply = await fetch(path, { headers, ...request });
  } catch (error) {
    if (request.signal?.aborted) throw error;
    throw new Error("The server did not answer. Check that it is running, then try again.");
  }
  if (reply.ok) return reply;
  if (reply.status === 401) {
    throw new Error("This server needs a valid API key. Enter it at the top of the page.");
  }
  const problem = await reply.json().catch(() => ({}));
  throw Object.assign(new Error(problem.detail ?? `The server answered ${reply.status}.`), {
    code: problem.code,
  });
}

// Yields a job each time its stream of server-sent events reports it. EventSource cannot send an
// API key, so the stream is read by hand.
export async function* jobEvents(path) {
  const reader = (await callApi(path)).body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (;;) {
    const { done, value } = await reader.read().catch(() => ({ done: true }));
    if (done) return;
    const lines = (pending + value).split("\n");
    pending = lines.pop();
    // Each event holds the whole job, so only the newest matters.
    const newest = lines.findLast((line) => line.startsWith("data:"));
    if (newest) yield JSON.parse(newest.slice("data:".length));
  }
}

// Offers a reply's body to the user as a download with this file name.
export async function saveAs(reply, name) {
  const href = URL.createObjectURL(await reply.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
