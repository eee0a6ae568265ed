const js = require("@eslint/js");
const { defineConfig } = require("eslint/config");
const tseslint = require("typescript-eslint");

/** Each layer of src/ and the layers that it may import. The files directly in src/ are open to all. */
const mayImport = {
  protocol: [],
  log: [],
  rpc: [],
  coordinator: ["protocol", "log"],
  replication: ["protocol", "log", "coordinator", "rpc"],
  server: ["protocol", "log", "coordinator", "replication", "rpc"],
  client: ["rpc", "protocol/ids/format"],
  adapters: ["client", "protocol/ids/format"],
  cli: ["protocol", "log", "coordinator", "replication", "rpc", "server", "client", "adapters"],
};

const bannedPackages = {
  protocol: { regex: "^(?!\\.|node:crypto$)", message: "The protocol does no I/O." },
  rpc: { regex: "^(better-sqlite3|pg|pino)$", message: "The SDK loads this layer." },
  client: { regex: "^(better-sqlite3|pg|pino)$", message: "The SDK loads no native module and no driver." },
};

function importDirection(layer, allowed) {
  const others = Object.keys(mayImport).filter((other) => other !== layer);
  const exceptions = allowed.length > 0 ? `(?!(${allowed.join("|")})(/|$))` : "";
  const patterns = [
    {
      regex: `^(\\.\\./)+${exceptions}(${others.join("|")})/`,
      message: `${layer}/ may import only: ${allowed.join(", ") || "no other layer"}.`,
    },
  ];
  if (bannedPackages[layer]) patterns.push(bannedPackages[layer]);
  return { files: [`src/${layer}/**`], rules: { "no-restricted-imports": ["error", { patterns }] } };
}

module.exports = defineConfig(
  { ignores: ["dist", "src/rpc/generated"] },
  js.configs.recommended,
  {
    files: ["*.js"],
    languageOptions: { sourceType: "commonjs", globals: { __dirname: "readonly" } },
  },
  {
    files: ["test/**/*.ts"],
    extends: [tseslint.configs.recommended],
    rules: { "@typescript-eslint/no-explicit-any": "off" },
  },
  {
    files: ["{src,scripts,examples}/**/*.ts"],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: __dirname } },
    rules: {
      eqeqeq: "error",
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
      "@typescript-eslint/no-non-null-assertion": "error",
      "@typescript-eslint/switch-exhaustiveness-check": ["error", { considerDefaultExhaustiveForUnions: true }],
    },
  },
  Object.entries(mayImport).map(([layer, allowed]) => importDirection(layer, allowed)),
);
