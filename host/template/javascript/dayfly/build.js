// Bundles the app with a JavaScript engine into a wasi:http component. `dayfly build` runs this.
import { spawnSync } from "node:child_process";
import { mkdirSync, readFileSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";

const OUTPUT = "dist/{name}.wasm";
const WORK = "dist/work";
const JCO = "node_modules/@bytecodealliance/jco";

// The engine implements exactly this version of WASI. jco has the same interfaces under a later one.
const WASI = "0.2.10";
const SHIPPED = "0.2.12";

rmSync(WORK, { recursive: true, force: true });
for (const part of ["cli", "clocks", "filesystem", "http", "io", "random", "sockets"]) {
  const [from, to] = [`${JCO}/lib/wit/builtin/${SHIPPED}/wasi-${part}`, `${WORK}/deps/${part}`];
  mkdirSync(to, { recursive: true });
  for (const file of readdirSync(from)) {
    writeFileSync(`${to}/${file}`, readFileSync(`${from}/${file}`, "utf8").replaceAll(SHIPPED, WASI));
  }
}
writeFileSync(
  `${WORK}/app.wit`,
  `package local:app;
  world app {
    import wasi:cli/environment@${WASI};
    export wasi:http/incoming-handler@${WASI};
  }`,
);
const bundler = {
  // The engine has top-level await, which the bundler would warn of.
  checks: { toleratedTransform: false },
  // Of a package that has several builds, it takes the one that does not need Node.js.
  resolve: { conditionNames: ["edge-light", "worker", "browser", "default"] },
};
writeFileSync(`${WORK}/bundler.js`, `export default ${JSON.stringify(bundler)};`);

const bundle = ["--bundle", "--bundle-config", `${WORK}/bundler.js`];
const command = ["componentize", "dayfly/main.js", ...bundle, "-w", WORK, "-o", `${WORK}/app.wasm`];
const { status, stderr, error } = spawnSync("node_modules/.bin/jco", command, {
  stdio: ["inherit", "inherit", "pipe"],
  encoding: "utf8",
});
if (status !== 0) {
  const called = /unknown imported function: '([^@']+)/.exec(stderr ?? "")?.[1];
  console.error(
    called === undefined
      ? (error ?? stderr)
      : `The app used ${called} while it was being built.\n` +
          "Top-level code and the `warm` paths run only once, so they cannot use random numbers, " +
          "timers or fetch. Move that into a handler that is not warmed.",
  );
  process.exit(1);
}
process.stderr.write(stderr);
// In one step, so that a host never sees half of it.
renameSync(`${WORK}/app.wasm`, OUTPUT);
rmSync(WORK, { recursive: true });
