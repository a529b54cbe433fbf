// Connects the app to the host. All of this file runs while building, and each request starts from
// a fresh copy of the result.
import { getEnvironment } from "wasi:cli/environment@0.2.10";

import * as source from "../src/app";

/**
 * @typedef {Record<string, string>} Variables
 * @typedef {{ waitUntil(work: Promise<unknown>): void }} Context
 * @typedef {{ fetch(request: Request, env: Variables, context: Context): Response | Promise<Response> }} App
 */

const { default: app, warm = [] } = /** @type {{ default: App, warm?: string[] }} */ (source);

// The engine would log an error without its stack.
const logError = console.error;
console.error = (/** @type {unknown[]} */ ...values) =>
  logError(...values.map((value) => (value instanceof Error ? `${value}\n${value.stack}` : value)));

// The engine does its work for a function, and Hono for its router, at the first call.
for (let round = 0; round < 10; round++) {
  for (const path of warm) {
    const request = new Request(new URL(path, "http://localhost"));
    const response = await app.fetch(request, {}, { waitUntil() {} });
    await response.arrayBuffer();
  }
}

addEventListener("fetch", (/** @type {Event} */ fired) => {
  const event = /** @type {FetchEvent} */ (fired);
  event.respondWith(app.fetch(event.request, Object.fromEntries(getEnvironment()), event));
});
