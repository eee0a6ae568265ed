import { createHash, randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parseCredentials } from "../../../src/server/security/credentials/credentials-file";
import { Security } from "../../../src/server/security/security";
import { fileWith } from "../../support/certificates";

const SECRET = "s3cret-0123456789";
const hashOf = (text) => `sha256:${createHash("sha256").update(text).digest("hex")}`;
const [TOKEN, HASH] = [`token:${SECRET}`, hashOf(SECRET)];
const parse = (text) => parseCredentials(Buffer.from(text));
const serverWith = (text) => new Security({ credentialsFile: fileWith(text) });

function expectRefused(line, cause) {
  const attempt = () => parse(`# callers\n${line}\n`);
  expect(attempt).toThrow(new RegExp(`^line 2: .*${cause}`));
  expect(attempt).not.toThrow("s3cret");
}

test.each([
  "${ADMIN_TOKEN_SECRET}",
  "${ADMIN_TOKEN:-fallback}",
  "prod-${ADMIN_TOKEN}-1",
  "prod-$ADMIN_TOKEN_SECRET",
  "$ADMIN_TOKEN_SECRET",
  "$admin_token_secret",
  "$env:ADMIN_TOKEN_SECRET",
  "$(ADMIN_TOKEN_SECRET)",
  "$(/usr/local/bin/secret get ops)",
  "%ADMIN_TOKEN_SECRET%",
  "{{.Values.adminToken}}",
  "{{ admin_token }}",
  "${{ secrets.ADMIN_TOKEN }}",
  "<%= @admin_token %>",
  "#{ADMIN_TOKEN_SECRET}#",
  "{admin_token_secret}",
  "((admin-token-secret))",
  "__ADMIN_TOKEN_SECRET__",
  "@ADMIN_TOKEN_SECRET@",
  "<your-admin-token>",
  "ADMIN_TOKEN_SECRET",
  "your-token-goes-here",
  "changeme-changeme",
  "REPLACE_WITH_A_TOKEN",
  "xxxxxxxxxxxxxxxxxxxx",
  "********************",
  "/run/secrets/admin-token",
  "vault:secret/unanim#token",
  "op://prod/unanim/token",
])("token:%s is no token", (text) => expectRefused(`app client token:${text}`, "(variable|placeholder)"));

test.each([
  ["app client cert:${CLIENT_NAME}", "never expanded"],
  [`app client ${TOKEN} $RESOURCE`, "never replaced"],
  [`<name> client ${TOKEN}`, "never replaced"],
  ["app client token: orders", "a variable was empty"],
  ["ops admin token:6b1f0c9d2e7a48d3b5f1", "sample"],
  ...["6b1f0c9d2e7a48d3b5f1", "test", "test\n", "", "\n", "\r\n"].map((text) => [`ops admin ${hashOf(text)}`, "guess"]),
  [`app client ${HASH}  -`, "sha256sum"],
  [`app client ${HASH} *-`, "sha256sum"],
  [`app client ${HASH}  app.token`, "file's name"],
  [`app client ${HASH}  /run/secrets/app orders`, "file's name"],
  ...["*", '"*"', "orders-*"].map((text) => [`app client ${TOKEN} ${text}`, "no wildcards"]),
  ...["-", "ALL"].map((text) => [`app client ${TOKEN} ${text}`, "may serve any"]),
  ...[
    "orders;stock",
    "orders; stock",
    "orders|stock",
    "[orders, stock]",
    '["orders", "stock"]',
    "'orders'",
    "orders \\",
  ]
    .concat(["orders，stock", "resources=orders", "orders\\n"])
    .map((text) => [`app client ${TOKEN} ${text}`, "part resources with spaces"]),
  [`app client ${TOKEN} orders // the shop`, "a comment starts"],
  [`//ops admin ${TOKEN}`, "only # starts a comment"],
  [`;ops admin ${TOKEN}`, "only # starts a comment"],
  [`app client token:'${SECRET}'`, "single quotes"],
  [`app client '${TOKEN}'`, "single quotes"],
  [`'app client ${TOKEN}'`, "single quotes"],
  [`app client token:‘${SECRET}’`, "curly"],
  [`app client token:${SECRET}"a"b`, "double quotes"],
  [`app client ${TOKEN}\\n`, "spelt-out line end"],
  [`app client token:${"0f".repeat(24)};orders`, "separator"],
  [`app client token:${HASH}`, "two prefixes"],
  [`app client token:Bearer ${SECRET}`, "Bearer"],
  [`${TOKEN} client ${TOKEN}`, "first field is a name"],
  ["billing client cert:Billing Service", "double quotes"],
  ["billing client cert:Billing Service invoices", "double quotes"],
  ["billing client cert:Acme, Inc.", "double quotes"],
  ["ops admin cert:night shift", "double quotes"],
  ["billing client cert:'Billing Service'", "single quotes"],
  ["billing client cert:CN=billing", "one common name"],
  ["billing client cert:billing.crt", "one common name"],
  ...["\u00ad", "\u200d", "\u200e", "\u2060", "\ufeff"].map((mark) => [
    `app client ${TOKEN} ord${mark}ers`,
    "invisible",
  ]),
  [`# retired\u2028app client ${TOKEN}`, "line separator"],
  [Buffer.from(`app client ${TOKEN}`, "utf16le").toString(), "mixture of encodings"],
])("%j is refused", expectRefused);

test.each([
  [`ops admin ${HASH}  -`, undefined],
  [`app client ${HASH}  - orders`, ["orders"]],
  [`app client ${HASH}  orders`, ["orders"]],
  [`app client ${TOKEN} ""`, [""]],
  [`app client ${TOKEN} "a;b" "all" "-" "two words"`, ["a;b", "all", "-", "two words"]],
  [
    `app client ${TOKEN} eu/orders db#1 o'brien l’été shard[2] می\u200cخرم`,
    "eu/orders db#1 o'brien l’été shard[2] می\u200cخرم".split(" "),
  ],
  [`app client ${TOKEN} # not \${EXPANDED}; 'any' * thing`, undefined],
  ["app client cert:checkout Orders", ["Orders"]],
  ["app client cert:Orders Orders", ["Orders"]],
  ["app client cert:Billing    Invoices", ["Invoices"]],
  ['app client "cert:Billing" Invoices', ["Invoices"]],
  ["app client cert:*.shop.internal orders", ["orders"]],
])("%j gives the resources %j", (line, resources) => {
  expect([...parse(line).values()].map((identity) => identity.resources)).toEqual([resources && new Set(resources)]);
});

test("tokens that are random, or that merely have punctuation, are not taken for placeholders", () => {
  const encoded = (["hex", "base64", "base64url"] as const).flatMap((encoding) =>
    Array.from({ length: 200 }, () => randomBytes(24).toString(encoding)),
  );
  const typed = ["$uperSecretPassw0rd", "p@$$w0rd{7}<x>%;'|!", "'7Gq]x*Lm2$Vb9^Tz", "admin-token-for-the-shop"];
  const tokens = [...encoded, ...typed];
  const server = serverWith(tokens.map((token, index) => `n${index} client token:${token}`).join("\n"));
  expect(tokens.map((token) => server.identify({ token }).name)).toEqual(tokens.map((_, index) => `n${index}`));
});

test("no line of the manual's sample can be used", () => {
  const manual = readFileSync(join(__dirname, "../../../docs/security.md"), "utf8");
  const samples = manual.match(/^\w+ +(?:admin|client|replica) +"?(?:token|sha256|cert):.*/gm);
  expect(samples.length).toBeGreaterThan(2);
  for (const line of samples) expectRefused(line, "placeholder");
});

test.each(["\n", "\r\n"])("the hash of a token and %j admits that token, but yields to its exact hash", (lineEnd) => {
  const echoed = `echoed admin ${hashOf(SECRET + lineEnd)}\n`;
  expect(serverWith(echoed).identify({ token: SECRET }).name).toBe("echoed");
  expect(() => serverWith(echoed).identify({ token: `${SECRET}x` })).toThrow("does not know");
  expect(serverWith(`${echoed}exact client ${HASH}`).identify({ token: SECRET }).name).toBe("exact");
});

test.each([
  ["${UNANIM_TOKEN}", "never expanded"],
  [HASH, "not its hash"],
  [`"${SECRET}"`, "without quotation marks"],
  [Buffer.from(`${SECRET}\n`).toString("base64"), "decode it"],
])("a caller that sends %s is refused, and told why", (token, hint) => {
  expect(() => serverWith(`app client ${TOKEN}`).identify({ token })).toThrow(hint);
});
