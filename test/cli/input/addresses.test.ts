import { existsSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { freePort } from "../../../scripts/rig/ports";
import { advertisedAddress, normalizeAddress, parseAddress, parseAddressList } from "../../../src/rpc/address";
import { readAddresses } from "../../../src/server/options/addresses";
import { temporaryDirectory } from "../../support/cleanup";
import { clientOf } from "../../support/client";
import { inProcess, unanim } from "../../support/coordinator";

const check = (property) => fc.assert(property, { seed: 7420, numRuns: 1000 });

test.each([
  ["localhost", "localhost:7420"],
  ["10.0.0.1", "10.0.0.1:7420"],
  ["GRPCS://Db.internal/", "grpcs://Db.internal:7420/"],
  ["HTTP://a:1", "http://a:1"],
  ["::1", "[::1]:7420"],
  ["2001:db8::7", "[2001:db8::7]:7420"],
  ["[::1]", "[::1]:7420"],
  [":9000", "127.0.0.1:9000"],
  ["9000", "127.0.0.1:9000"],
])("%s means %s", (typed, url) => expect(parseAddressList(typed)).toEqual([url]));

test.each([
  ["::1:7420", "brackets"],
  ["https://a.example", "needs a port"],
  ["a:0", "port 0"],
  [":0", "port 0"],
  ...["a:", "a:65536", "10.0.1", "127.0.0.1.7420", "0", "undefined", "${HOST}", "tcp://a:1", "a/b", "a b", "[a]"].map(
    (typed) => [typed, "HOST:PORT"],
  ),
  [[undefined], "HOST:PORT"],
  [[7420], "HOST:PORT"],
])("%j cannot be dialled", (typed: any, why) => expect(() => parseAddressList(typed)).toThrow(why));

test.each([":7420", "a:0"])("%s cannot be advertised", (typed) =>
  expect(() => advertisedAddress(typed)).toThrow(/no host that others can dial|port 0/),
);

test("an address with a host and a port comes back letter for letter, so that no log looks migrated", () => {
  const host = fc.oneof(
    fc.mixedCase(fc.domain()),
    fc.ipV4(),
    fc.ipV6().map((ip) => `[${ip}]`),
    fc.constantFrom("7420", "null", "grpc"),
  );
  const scheme = fc.constantFrom("", "grpc://", "grpcs://", "http://", "https://");
  check(
    fc.property(scheme, host, fc.nat(65_535), fc.constantFrom("", "/"), (...parts) => {
      const url = `${parts[0]}${parts[1]}:${parts[2]}${parts[3]}`;
      expect(normalizeAddress(` ${url}\r`)).toBe(url);
    }),
  );
});

test("whatever is accepted has a port and a lower-case scheme, as earlier releases need", () => {
  const piece = fc.constantFrom("GRPC://", "https://", "a", "B", "1", "0", ".", ":", "::", "[", "]", "/", " ", "\n");
  let accepted = 0;
  check(
    fc.property(fc.string({ unit: piece, maxLength: 5 }), (typed) => {
      let url;
      try {
        url = normalizeAddress(typed);
      } catch (error) {
        return void expect(error).toBeInstanceOf(RangeError);
      }
      accepted++;
      expect(url).toMatch(/^([a-z]+:\/\/)?(\[[\da-fA-F:.]+\]|[\w.]+):\d+\/?$/);
      expect(normalizeAddress(url)).toBe(url);
    }),
  );
  expect(accepted).toBeGreaterThan(50);
});

describe("a server's addresses", () => {
  const read = (options) => {
    const warnings = [];
    return { ...readAddresses(options, (message) => warnings.push(message)), warnings };
  };

  test("each has its own default port", () => {
    expect(read({ listen: "localhost", http: "localhost", standbyOf: "b" })).toMatchObject({
      listen: "localhost:7420",
      http: "localhost:7421",
      standbyOf: "b:7420",
      warnings: [],
    });
    expect(read({ listen: "0.0.0.0:9000", advertise: "a", http: "OFF" })).toMatchObject({
      advertise: "a:9000",
      http: "off",
    });
    expect(() => read({ http: "false" })).toThrow('write "off"');
  });

  test.each([
    [{ advertise: "grpcs://proxy.example:443" }, "a proxy there must provide it"],
    ...["0.0.0.0:7420", "[::]:7420", "[0:0::0]:1", "0:7420"].map((advertise) => [{ advertise }, "no host that others"]),
    [{ listen: "grpc://127.0.0.1:1", tlsCertFile: "c" }, "speaks only TLS"],
    [{ http: "http://127.0.0.1:1", tlsCertFile: "c" }, "speaks only TLS"],
  ])("%j is allowed, with a warning", (options, text) => {
    expect(read(options).warnings).toEqual([expect.stringContaining(text)]);
  });

  test.each([
    [{ listen: "grpcs://127.0.0.1:0" }, "--tls-cert"],
    [{ http: "HTTPS://127.0.0.1:0" }, "--tls-cert"],
    [{ listen: "127.0.0.1:1", advertise: "grpcs://127.0.0.1:1" }, "--tls-cert"],
    [{ advertise: "127.0.0.1:0" }, "port 0"],
    [{ standbyOf: "127.0.0.1:0" }, "port 0"],
  ])("%j is refused, and creates nothing", async (options, why) => {
    const data = join(temporaryDirectory(), "data");
    await expect(inProcess({ data, ...options })).rejects.toThrow(why);
    expect(existsSync(data)).toBe(false);
  });

  test("TLS without a certificate is wrong usage, from a flag or a variable", async () => {
    const serve = ["serve", "--data", temporaryDirectory(), "--listen"];
    const results = await Promise.all([
      unanim([...serve, "grpcs://127.0.0.1:0", "--http", "off"]),
      unanim([...serve, "127.0.0.1:0"], { UNANIM_HTTP: "https://127.0.0.1:0" }),
    ]);
    const refused = { code: 2, stderr: expect.stringContaining("there is no certificate") };
    expect(results).toMatchObject([refused, refused]);
  });

  test("another way to type the same address is no migration", async () => {
    const port = await freePort();
    const first = await inProcess({ listen: `127.0.0.1:${port}`, advertise: `grpc://localhost:${port}` });
    await first.stop();
    const second = await inProcess({ data: first.data, listen: `:${port}`, advertise: "GRPC://localhost" });
    const status = await clientOf(`GRPC://${second.address}`).status();
    expect([parseAddress(status.url).port, status.migratedCoordinatorUrl]).toEqual([port, null]);
  });
});
