// An ESLint rule against import cycles in src/, between files and between sibling folders. Unlike eslint-plugin-import's,
// it counts imports of types too: they tangle a reader just as much.
const { existsSync, readdirSync, readFileSync } = require("node:fs");
const { dirname, join, relative, sep } = require("node:path");
const { preProcessFile } = require("typescript");

const SOURCE = join(__dirname, "../../src");
const GENERATED = join("rpc", "generated");

/** Paths are relative to src/. */
function importsOf(file, text) {
  return preProcessFile(text, true, true).importedFiles.flatMap(({ fileName, pos }) => {
    const path = join(dirname(file), fileName);
    const target = [`${path}.ts`, join(path, "index.ts")].find((each) => existsSync(join(SOURCE, each)));
    return fileName.startsWith(".") && target && !target.startsWith(GENERATED) ? [{ target, pos }] : [];
  });
}

/** The two sibling folders that an import crosses between, if it does. */
function foldersOf(from, to) {
  const [a, b] = [from, to].map((file) => file.split(sep).slice(0, -1));
  const depth = a.findIndex((name, at) => name !== b[at]);
  return depth < 0 || depth >= b.length ? undefined : [a, b].map((names) => names.slice(0, depth + 1).join(sep) + sep);
}

function edgesOf(from, to) {
  return [[from, to], foldersOf(from, to)].filter(Boolean);
}

function readGraph() {
  const graph = new Map();
  const files = readdirSync(SOURCE, { recursive: true }).filter((file) => file.endsWith(".ts"));
  for (const file of files.filter((each) => !each.startsWith(GENERATED))) {
    for (const { target } of importsOf(file, readFileSync(join(SOURCE, file), "utf8"))) {
      for (const [from, to] of edgesOf(file, target)) graph.set(from, (graph.get(from) ?? new Set()).add(to));
    }
  }
  return graph;
}

function shortestPath(graph, start, goal) {
  const paths = new Map([[start, [start]]]);
  for (const [node, path] of paths) {
    if (node === goal) return path;
    for (const next of graph.get(node) ?? []) if (!paths.has(next)) paths.set(next, [...path, next]);
  }
  return undefined;
}

let graph;

module.exports = {
  meta: { type: "problem", schema: [] },
  create: (context) => ({
    Program() {
      graph ??= readGraph();
      const { sourceCode } = context;
      const file = relative(SOURCE, context.filename);
      for (const { target, pos } of importsOf(file, sourceCode.text)) {
        for (const [from, to] of edgesOf(file, target)) {
          const back = shortestPath(graph, to, from);
          const message = back && `Import cycle: ${[from, ...back].join(" > ")}`;
          if (message) context.report({ loc: sourceCode.getLocFromIndex(pos), message });
        }
      }
    },
  }),
};
