import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { findProgram } from "./find-program";

/** Where .ci/install puts conda-forge's builds. */
const CACHE = join(process.getuid?.() === 0 ? "/var/cache" : join(homedir(), ".cache"), "unanim/grpc-tools/bin");

export function findGrpcTool(name: "buf" | "grpcurl"): string | undefined {
  return findProgram(name) ?? [join(CACHE, name)].find((path) => existsSync(path));
}
