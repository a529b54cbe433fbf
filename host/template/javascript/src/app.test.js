import assert from "node:assert/strict";
import test from "node:test";

import app from "./app";

test("it greets by name", async () => {
  const response = await app.request("/hello/Ada", {}, { GREETING: "Hi" });
  assert.equal(response.status, 200);
  assert.equal(await response.text(), "Hi, Ada!\n");
});
