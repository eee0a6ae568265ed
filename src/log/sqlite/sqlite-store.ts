import { Worker } from "node:worker_threads";
import { packagePath } from "../../package-root";
import { asLogError, LogError } from "../errors";
import { resolveDirectory } from "../files/directories";
import type { Batch } from "../format/batch";
import type { LogStore, Space, StoreState, StoreView } from "../store";
import { loadAddon } from "./addon";
import type { Access, LogDirectory } from "./log-directory";
import type { Alarm, Method, Reply } from "./worker";

/** Hands each call to a worker thread, so that a slow disk never stalls the event loop. */
class SqliteStore implements LogStore {
  private readonly worker: Worker;
  private readonly exited: Promise<void>;
  private readonly calls: { resolve(value: unknown): void; reject(error: Error): void }[] = [];
  private readonly failureListeners: ((error: LogError) => void)[] = [];
  private ended: LogError | null = null;

  constructor(
    readonly location: string,
    access: Access,
  ) {
    loadAddon();
    const workerData = { directory: location, access };
    // Always the built file: a worker thread does not share the loader of a tool that runs TypeScript.
    this.worker = new Worker(packagePath("dist", "log", "sqlite", "worker.js"), { workerData, execArgv: [] });
    this.worker.on("message", (reply: Reply | Alarm) => {
      if ("alarm" in reply) {
        const error = new LogError(reply.alarm.code, reply.alarm.message);
        if (!this.ended) for (const listener of this.failureListeners) listener(error);
        return;
      }
      const call = this.calls.shift();
      if ("value" in reply) call?.resolve(reply.value);
      else call?.reject(new LogError(reply.code, reply.message));
    });
    this.worker.on("error", (error) => (this.ended ??= asLogError(error, location)));
    this.exited = new Promise((resolve) => {
      this.worker.on("exit", () => {
        this.ended ??= asLogError("its worker thread ended", location);
        for (const call of this.calls.splice(0)) call.reject(this.ended);
        resolve();
      });
    });
  }

  call<M extends Method>(method: M, ...parameters: Parameters<LogDirectory[M]>): Promise<ReturnType<LogDirectory[M]>> {
    if (this.ended) return Promise.reject(this.ended);
    return new Promise((resolve, reject) => {
      this.worker.postMessage([method, ...parameters]);
      this.calls.push({ resolve, reject });
    });
  }

  onFailure(listener: (error: LogError) => void): void {
    this.failureListeners.push(listener);
  }

  readState(): Promise<StoreState | null> {
    return this.call("readState");
  }

  async openView(): Promise<StoreView> {
    const { id, head, copy } = await this.call("openView");
    return {
      head,
      copy,
      readPage: (fromPosition) => this.call("readPage", id, fromPosition),
      close: async () => (this.ended ? undefined : this.call("closeView", id)),
    };
  }

  write(batch: Batch, copy?: Uint8Array): Promise<void> {
    return this.call("write", batch.bytes, copy);
  }

  writeCopy(expectedHead: Uint8Array, copy: Uint8Array): Promise<void> {
    return this.call("writeCopy", expectedHead, copy);
  }

  async replace(
    expectedHead: Uint8Array | null,
    pages: AsyncIterable<Uint8Array>,
    finalState: () => StoreState,
  ): Promise<void> {
    await this.call("beginReplacing", expectedHead);
    try {
      for await (const page of pages) await this.call("addRows", page);
      const { head, copy } = finalState();
      await this.call("commit", head, copy);
    } catch (error) {
      if (!this.ended) await this.call("rollBack");
      throw error;
    }
  }

  checkpoint(): Promise<void> {
    return this.call("checkpoint");
  }

  measureSpace(): Promise<Space> {
    return this.call("measureSpace");
  }

  async close(): Promise<void> {
    const closing = this.ended ? undefined : this.call("close");
    this.ended ??= new LogError("closed", `The log in ${this.location} is closed.`);
    await Promise.all([closing, this.exited]);
  }
}

/** Takes the writer's lock, unless the access is read-only. It changes nothing in an existing log. */
export async function openSqliteStore(directory: string, access: Access = {}): Promise<LogStore> {
  const store = new SqliteStore(resolveDirectory(directory), access);
  try {
    await store.call("open");
    return store;
  } catch (error) {
    await store.close();
    throw error;
  }
}

export async function withSqliteStore<T>(
  directory: string,
  access: Access,
  use: (store: LogStore) => Promise<T>,
): Promise<T> {
  const store = await openSqliteStore(directory, access);
  try {
    return await use(store);
  } finally {
    await store.close();
  }
}
