import { type FileHandle, open, unlink } from "node:fs/promises";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import type { Runtime } from "../../runtime";

const PROBE_FILE = "log.probe";
/** About what a commit adds to SQLite's write-ahead file. Random, so that no file system can compress it away. */
const PROBE_BYTES = randomBytes(16 * 1024);

/** A trial write, one at a time, and how the latest went. */
export class Probe {
  /** Set while one is under way. */
  startedAt: number | undefined;
  failure: unknown;

  constructor(private readonly runtime: Runtime) {}

  run(write: () => Promise<void>): void {
    if (this.startedAt !== undefined) return;
    this.startedAt = this.runtime.now();
    void write()
      .then(
        () => (this.failure = undefined),
        (error: unknown) => (this.failure = error),
      )
      .finally(() => (this.startedAt = undefined));
  }
}

/**
 * A scratch file on the disk of a directory. A failed write to the log's own files would stop the server, whereas this
 * one can be tried again. It has no name once it is open, so the directory looks the same to every other program.
 */
export class ScratchFile {
  private file: Promise<FileHandle> | undefined;

  constructor(private readonly directory: string) {}

  open(): Promise<FileHandle> {
    return (this.file ??= this.create().catch((error: unknown) => {
      this.file = undefined;
      throw error;
    }));
  }

  async write(): Promise<void> {
    const file = await this.open();
    try {
      await file.appendFile(PROBE_BYTES);
      await file.sync();
    } finally {
      // Space that it kept would let the next write succeed on a full disk.
      await file.truncate(0);
    }
  }

  /** Does not wait, since a write may be hanging. */
  close(): void {
    this.file?.then((file) => file.close()).catch(() => undefined);
  }

  private async create(): Promise<FileHandle> {
    const path = join(this.directory, PROBE_FILE);
    const file = await open(path, "a", 0o600);
    await unlink(path).catch(() => undefined);
    return file;
  }
}
