import fc from "fast-check";
import { Command } from "commander";
import { duration, durationOrMilliseconds } from "../../../src/cli/input/duration";
import { milliseconds } from "../../../src/cli/input/flags";
import { size } from "../../../src/cli/input/size";
import { addServeFlags } from "../../../src/cli/server/serve-flags";

const check = (property) => fc.assert(property, { seed: 7420, numRuns: 500 });
const anyCase = (text) => fc.mixedCase(fc.constant(text));
const UNITS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 };

describe("durations", () => {
  test.each([
    ["30s", 30_000],
    ["7D", 604_800_000],
    ["1M30S", 90_000],
    ["1h 30min", 5_400_000],
    ["1.5h", 5_400_000],
    ["2 weeks", 1_209_600_000],
    [" 500MS\r", 500],
    ["0", 0],
  ])("%j is %d ms", (text, ms) => expect(duration(text)).toBe(ms));

  test.each(["", "30", "1m30", "30s1m", "1s1s", "1,5s", "-1s", "1e3s", "1mo", "1y", "s", "1.s", "1:30", "5s x", "1M"])(
    "%j is refused",
    (text) => expect(() => duration(text)).toThrow(/such as|largest first/),
  );

  test("the parts add up, in any letter case", () => {
    const amounts = fc.array(fc.nat(999), { minLength: 5, maxLength: 5 });
    check(
      fc.property(amounts, fc.gen(), (numbers, draw) => {
        const text = Object.keys(UNITS).map((unit, index) => `${numbers[index]}${unit}`);
        const sum = Object.values(UNITS).reduce((total, ms, index) => total + ms * numbers[index], 0);
        expect(duration(draw(anyCase, text.join("")))).toBe(sum);
      }),
    );
  });

  test("a bare number keeps its meaning in a flag that ends in -ms or -bytes", () => {
    check(
      fc.property(fc.maxSafeNat(), (n) => expect([durationOrMilliseconds(` ${n} `), size(` ${n} `)]).toEqual([n, n])),
    );
  });

  test("one that a timer or a number cannot hold is refused", () => {
    expect(milliseconds("24d")).toBe(24 * UNITS.d);
    expect(() => milliseconds("25d")).toThrow("less than");
    expect(() => durationOrMilliseconds("9007199254740993")).toThrow("too long");
  });
});

describe("sizes", () => {
  test("a prefix is a power of 1000, or with i of 1024, in any letter case", () => {
    check(
      fc.property(fc.nat(4000), fc.nat(3), fc.gen(), (n, index, draw) => {
        const sizes = ["B", "iB", "i"].map((suffix) => size(draw(anyCase, `${n}${"KMGT"[index]}${suffix}`)));
        expect(sizes).toEqual([1000, 1024, 1024].map((base) => n * base ** (index + 1)));
      }),
    );
    expect(["1.5 MiB", "512B", "1.1kB"].map(size)).toEqual([1_572_864, 512, 1100]);
  });

  test.each(["10M", "10k", "1g"])("%s is ambiguous", (text) => expect(() => size(text)).toThrow(/powers of 1000/));

  test.each(["", "MB", "1.5", "0.5B", "1,000", "-1", "1e6", "0x10", "10MBit", "10s", "99999TB"])(
    "%j is refused",
    (text) => expect(() => size(text)).toThrow(/a size|too large/),
  );
});

test("every flag of serve that names its unit takes that syntax", () => {
  const { options } = addServeFlags(new Command());
  const valuesOf = (unit, text) =>
    new Set(options.filter(({ long }) => long.endsWith(unit)).map((option) => option.parseArg(text, undefined)));
  expect([valuesOf("-ms", "1s500ms"), valuesOf("-bytes", "1MiB")]).toEqual([new Set([1500]), new Set([2 ** 20])]);
});
