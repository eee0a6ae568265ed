import { constants, fstatSync, openSync, writeSync } from "node:fs";
import { isatty } from "node:tty";
import pino, { type DestinationStream, type Logger } from "pino";
import { pollUntil, systemRuntime } from "../runtime";

const MAX_QUEUED_BYTES = 1024 * 1024;
const RETRY_MS = 20;
const NEWLINE = Buffer.from("\n");

/**
 * Where the server's log lines go. A line is written at once if it can be, waits in a bounded queue for a slow reader,
 * and is otherwise lost and counted. pino's own destination would block or throw instead, and so stop commits.
 */
export class LogOutput implements DestinationStream {
  lostLines = 0;
  /** Called when lines can be written again after some were lost. */
  onRecovery: (lostLines: number) => void = () => undefined;
  private readonly queue: Buffer[] = [];
  private queuedBytes = 0;
  /** How much of the first line in the queue has been written. */
  private writtenBytes = 0;
  private endsInTornLine = false;
  private reportedLostLines = 0;
  private retry: NodeJS.Timeout | undefined;

  constructor(private readonly descriptor: number) {}

  write(line: string): void {
    const bytes = Buffer.from(line);
    if (this.queue.length > 0 && this.queuedBytes + bytes.length > MAX_QUEUED_BYTES) return void this.lostLines++;
    this.queue.push(bytes);
    this.queuedBytes += bytes.length;
    if (!this.retry) this.writeQueue();
  }

  /** Gives a slow reader a last chance, before the process exits. */
  drain(timeoutMs: number): Promise<void> {
    return pollUntil(systemRuntime, timeoutMs, () => this.queue.length === 0);
  }

  private writeQueue(): void {
    this.retry = undefined;
    let isWorking = false;
    for (let line; (line = this.queue[0]);) {
      try {
        this.writeRest(line);
        isWorking = true;
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code === "EAGAIN") {
          this.retry = setTimeout(() => this.writeQueue(), RETRY_MS).unref();
          return;
        }
        this.lostLines++;
        this.endsInTornLine ||= this.writtenBytes > 0;
        isWorking = false;
      }
      this.queue.shift();
      this.queuedBytes -= line.length;
      this.writtenBytes = 0;
    }
    const unreported = this.lostLines - this.reportedLostLines;
    if (!isWorking || unreported === 0) return;
    this.reportedLostLines = this.lostLines;
    this.onRecovery(unreported);
  }

  private writeRest(line: Buffer): void {
    // A line that a full disk cut short must not spoil the next one too.
    if (this.endsInTornLine) writeSync(this.descriptor, NEWLINE);
    this.endsInTornLine = false;
    while (this.writtenBytes < line.length) this.writtenBytes += writeSync(this.descriptor, line, this.writtenBytes);
  }
}

/** A descriptor of standard output on which a write fails with EAGAIN rather than wait for a reader. */
export function openStandardOutput(): number {
  // Node makes a pipe or a socket non-blocking when it sets up this stream.
  const { fd } = process.stdout;
  try {
    if (process.platform !== "linux" || !(isatty(fd) || fstatSync(fd).isFIFO())) return fd;
    // Opened anew, since Node leaves a terminal blocking, and any process that shares a pipe can make it so again.
    return openSync(`/proc/self/fd/${fd}`, constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  } catch {
    return fd;
  }
}

/** Undefined for a logger that was passed to `startCoordinator`, whose lost lines cannot be counted. */
export function lostLinesOf(logger: Logger): number | undefined {
  const destination: unknown = Reflect.get(logger, pino.symbols.streamSym);
  return destination instanceof LogOutput ? destination.lostLines : undefined;
}
