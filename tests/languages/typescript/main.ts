// A client typed by nothing but openapi.json. It needs a server at WIDECOV_URL.

import assert from "node:assert/strict";
import createClient from "openapi-fetch";
import type { components, paths } from "./generated/api.js";

const client = createClient<paths>({ baseUrl: process.env.WIDECOV_URL });
const data = [
  [2.0, -0.4, 0.1, 1.2],
  [0.5, 0.2, 0.8, 0.4],
  [-0.9, 1.0, 0.7, -1.3],
];

const fromJson = await client.POST("/v1/estimate", { body: { data, method: "oas" } });
assert(typeof fromJson.data === "object");
const covariance: number[][] = fromJson.data.covariance ?? [];
assert.equal(covariance.length, 4);

const fromBytes = await client.POST("/v1/estimate", {
  params: { query: { method: "oas", shape: [3, 4], outputs: ["covariance"], format: "raw" } },
  headers: { "Content-Type": "application/octet-stream" },
  body: "",
  bodySerializer: () => new Float64Array(data.flat()),
  parseAs: "arrayBuffer",
});
assert(fromBytes.data);
assert.equal(fromBytes.response.headers.get("X-Widecov-Shape"), "4,4");
assert.deepEqual([...new Float64Array(fromBytes.data)], covariance.flat());

// @ts-expect-error The types know the methods.
const refused = await client.POST("/v1/estimate", { body: { data, method: "magic" } });
assert.equal(refused.error?.code, "invalid_option");

const created = await client.POST("/v1/simulations", {
  body: {
    p: [20],
    n: [10, 15],
    population: { kind: "ar1" },
    methods: [{ method: "oracle" }, { method: "qis" }],
  },
});
assert(created.data);
const events = await client.GET("/v1/simulations/{id}/events", {
  params: { path: { id: created.data.id } },
  parseAs: "text",
});
const jobs: components["schemas"]["Job"][] = (events.data ?? "")
  .split("\n")
  .filter((line) => line.startsWith("data:"))
  .map((line) => JSON.parse(line.slice("data:".length)));
assert.equal(jobs.at(-1)?.status, "succeeded");
assert.equal(jobs.at(-1)?.results.length, 4);

console.log("The typed client estimated from JSON and from bytes, and followed a simulation.");
