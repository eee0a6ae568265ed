import { Command } from "commander";
import pino, { type Logger } from "pino";
import { LogOutput, openStandardOutput } from "../../server/log-output";
import { startCoordinator } from "../../server/start";
import { messageOf } from "../../text";
import { withExamples } from "../input/flags";
import { addServeFlags, type ServeFlags, toCoordinatorOptions } from "./serve-flags";

const OUTPUT_DRAIN_MS = 1000;

export function serveCommand(): Command {
  return withExamples(
    addServeFlags(new Command("serve").description("run a coordinator")).action(serve),
    "unanim serve",
    "unanim serve --data /var/lib/unanim --listen 0.0.0.0:7420 --tls-cert cert.pem --tls-key key.pem --credentials users.txt",
  );
}

async function serve(flags: ServeFlags): Promise<void> {
  const output = new LogOutput(openStandardOutput());
  const logger = pino({ level: flags.logLevel }, output);
  output.onRecovery = (lostLines) => logger.warn({ lostLines }, "log lines were lost");
  try {
    await runUntilStopped(flags, logger);
  } finally {
    await output.drain(OUTPUT_DRAIN_MS);
  }
}

async function runUntilStopped(flags: ServeFlags, logger: Logger): Promise<void> {
  const starting = startCoordinator({ ...toCoordinatorOptions(flags), logger });
  // Listening from now on, so that a signal during recovery is obeyed after it rather than killing the process.
  const onSignal = (signal: NodeJS.Signals, obey: (server: Awaited<typeof starting>) => void): void => {
    process.on(signal, () => void starting.then(obey, () => undefined));
  };
  for (const signal of ["SIGTERM", "SIGINT"] as const) {
    onSignal(signal, (server) => {
      logger.info({ signal }, "draining");
      void server.stop();
    });
  }
  onSignal("SIGHUP", (server) => {
    try {
      server.reload();
      logger.info("certificates and credentials reloaded");
    } catch (error) {
      logger.error(
        { problem: messageOf(error) },
        error instanceof Error && "isPartial" in error && error.isPartial
          ? "reload failed in part; what was refused keeps its earlier setting"
          : "reload failed; the earlier certificates and credentials stay in use",
      );
    }
  });
  await (
    await starting
  ).stopped;
  logger.info("stopped");
}
