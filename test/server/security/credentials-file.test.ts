import { parseCredentials } from "../../../src/server/security/credentials/credentials-file";
import { tokenProof } from "../../../src/server/security/credentials/proofs";

const SECRET = "s3cret-0123456789";
const TEXT = `# who may call
ops admin token:${SECRET}

orders client cert:orders.example orders café  # two resources
standby replica "cert:Standby B"
`;
const parse = (text) => parseCredentials(Buffer.from(text));
const utf16 = (text) => Buffer.from(text, "utf16le");

test.each([
  ["as UTF-8", TEXT],
  ["with a byte-order mark", `\ufeff${TEXT}`],
  ["as UTF-16 with a byte-order mark", utf16(`\ufeff${TEXT}`)],
  ["as UTF-16 without one", utf16(TEXT)],
  ["as big-endian UTF-16", utf16(`\ufeff${TEXT}`).swap16()],
  ["with CRLF", TEXT.replaceAll("\n", "\r\n")],
  ["with CR", TEXT.replaceAll("\n", "\r")],
  ["with no last newline", TEXT.trim()],
  ["with indents, tabs and no-break spaces", TEXT.replaceAll("\n", " \n\t").replace(" admin ", "\t\u00a0admin\t")],
  ["with commas and capitals", TEXT.replace("orders café", "orders, café").replace("admin token", "Admin,Token")],
  ["joined from files that each have a byte-order mark", TEXT.replaceAll("\n", "\n\ufeff")],
  ["with the token's hash in its place", TEXT.replace(`token:${SECRET}`, tokenProof(SECRET).toUpperCase())],
])("the file means the same %s", (_how, saved) => {
  expect(Object.fromEntries(parse(saved))).toEqual({
    [tokenProof(SECRET)]: { name: "ops", isAdmin: true, roles: ["admin"] },
    "cert:orders.example": {
      name: "orders",
      isAdmin: false,
      roles: ["client"],
      resources: new Set(["orders", "café"]),
    },
    "cert:Standby B": { name: "standby", isAdmin: false, roles: ["replica"] },
  });
});

test.each([
  [`token:${SECRET}`, "expected NAME ROLE"],
  [`app token:${SECRET} client`, "must be the role"],
  [`app client ${SECRET}`, "must start with token:"],
  ["app client token:s3cret", "at least 16"],
  [`app client token:${SECRET}é`, "ASCII"],
  [`app client sha256:${SECRET}`, "64 hex digits"],
  [`app client "token:${SECRET}`, "not closed"],
  [`app client “token:${SECRET}”`, "curly"],
  [`app admin token:${SECRET} orders`, "only a client"],
  [`app client token:${SECRET} ops admin token:${SECRET}2`, "two proofs"],
  ["app client cert:first", "an earlier line"],
  [Buffer.from(`app client token:${SECRET} café`, "latin1"), "save it as UTF-8"],
])("%s is refused by its line, without its secret", (line, problem) => {
  const attempt = () =>
    parseCredentials(Buffer.concat([Buffer.from("first client cert:first\r\n\r\n"), Buffer.from(line)]));
  expect(attempt).toThrow(new RegExp(`^line 3: .*${problem}`));
  expect(attempt).not.toThrow("s3cret");
});

test("a file with no entry is refused, rather than taken for no credentials", () => {
  expect(() => parse("# nobody yet\n")).toThrow("it has no entry");
});
