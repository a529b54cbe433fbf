// The notes of the api example, on libSQL's client and Drizzle.
import { createClient } from "@libsql/client";
import { asc, sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/libsql";
import { sqliteTable, text } from "drizzle-orm/sqlite-core";
import { Hono } from "hono";

import { Store } from "../dayfly/store.js";

const client = createClient({ url: "http://dayfly.internal/databases/notes/" });
const db = drizzle(client);
const notes = sqliteTable("notes", { text: text().notNull(), tags: text({ mode: "json" }) });
const app = new Hono().basePath("/:engine/javascript");

app.get("/notes", async (c) => c.json(await db.select().from(notes).orderBy(asc(sql`id`))));

app.post("/notes", async (c) => {
  const note = await c.req.json();
  const [added] = await db.transaction((tx) => tx.insert(notes).values(note).returning());
  return c.json(added, 201);
});

// It leaves no note behind.
app.get("/sql", async (c) => {
  const insert = { sql: "INSERT INTO notes (text) VALUES (:text)", args: { text: "lost" } };
  const failed = await client.batch([insert, "INSERT INTO notes (text) VALUES (NULL)"], "write").catch((e) => e.code);
  const transaction = await client.transaction("write");
  const { rowsAffected } = await transaction.execute(insert);
  await transaction.rollback();
  await client.executeMultiple("SELECT 1; SELECT 2");
  const [{ rows }] = await client.batch([["SELECT CAST(? AS BIGINT) + 1 AS n", [41n]]], "read");
  return c.json([failed, rowsAffected, rows[0].n]);
});

app.get("/store", async (c) => {
  const [store, key] = [new Store("main"), "javascript/../é +&"];
  await store.setJson(key, { a: 1 }, { lifetime: 60 });
  const seen = [await store.getJson(key), await store.list({ prefix: "javascript/" })];
  seen.push(await store.compareAndSwap(key, null, "x"), await store.compareAndSwap(key, '{"a":1}', "5"));
  seen.push(await store.increment(key, 2));
  await store.delete(key);
  return c.json([...seen, await store.get(key), await new Store("other").get("a").catch((e) => e.status)]);
});

export default app;
