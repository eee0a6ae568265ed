import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { findGrpcTool } from "../../scripts/rig/grpc-tools";
import { packagePath } from "../../src/package-root";
import { temporaryDirectory } from "../support/cleanup";
import { inProcess } from "../support/coordinator";
import { run } from "../support/grpc-tools";
import { describeNeeding } from "../support/programs";

const buf = findGrpcTool("buf");
const LINT = ["lint"];
const BREAKING = ["breaking", "--against", packagePath("test", "fixtures", "proto-0.1.0")];

/** A copy of the protos and of buf's settings, with one change to coordinator.proto. */
function withChange(from, to) {
  const directory = temporaryDirectory();
  for (const name of ["buf.yaml", "proto"]) cpSync(packagePath(name), join(directory, name), { recursive: true });
  const path = join(directory, "proto/unanim/v1/coordinator.proto");
  writeFileSync(path, readFileSync(path, "utf8").replace(from, to));
  return directory;
}

describeNeeding("buf", buf, "buf", () => {
  test.each([[LINT], [BREAKING]])("the protos pass %j", async (command) => {
    expect(await run(buf, command, packagePath())).toEqual({ code: 0, stdout: "", stderr: "" });
  });

  test.each([
    ["FIELD_LOWER_SNAKE_CASE", LINT, "apply_wait_ms = 2", "applyWaitMs = 2"],
    ["FIELD_SAME_NAME", BREAKING, "apply_wait_ms = 2", "wait_ms = 2"],
    ["FIELD_NO_DELETE", BREAKING, "apply_wait_ms = 2", "apply_wait_ms = 99"],
    ["RPC_NO_DELETE", BREAKING, "rpc GetOutcome(", "rpc ReadOutcome("],
  ])("a change that breaks %s is caught", async (rule, command, from, to) => {
    const result = await run(buf, [...command, "--error-format", "json"], withChange(from, to));
    expect(result).toMatchObject({ code: 100, stdout: expect.stringContaining(`"type":"${rule}"`) });
  });

  test("buf curl calls a server through reflection", async () => {
    const url = `http://${(await inProcess()).address}/unanim.v1.Coordinator/Begin`;
    const flags = ["--protocol", "grpc", "--http2-prior-knowledge", "--data", '{"timeout_ms": 500}'];
    expect(await run(buf, ["curl", ...flags, url])).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('"transactionId"'),
    });
  });
});
