// Calls to the public API. Paths are relative, so the console also works behind a prefix.

export const byId = (id) => document.getElementById(id);

export function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

export function fillTable(id, rows) {
  const cells = (row) => row.map((cell) => element("td", `${cell}`));
  byId(id).tBodies[0].replaceChildren(...rows.map((row) => element("tr", ...cells(row))));
  byId(id).hidden = !rows.length;
}

export const isActive = ({ status }) => status === "queued" || status === "running";

// Tells the list of stored things to look again.
export const storeChanged = () => document.dispatchEvent(new Event("store-changed"));

export async function call(path, { headers = {}, ...request } = {}) {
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

// EventSource cannot send an API key, so the stream is read by hand.
export async function* events(path) {
  const reader = (await call(path)).body.pipeThrough(new TextDecoderStream()).getReader();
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

export async function save(reply, name) {
  const href = URL.createObjectURL(await reply.blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
