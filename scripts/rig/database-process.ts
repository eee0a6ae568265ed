import { type ChildProcess, execFile, execFileSync, spawn } from "node:child_process";
import { chownSync, closeSync, existsSync, mkdirSync, mkdtempSync, openSync, readFileSync, statSync } from "node:fs";
import { rename, rm } from "node:fs/promises";
import type { Socket } from "node:net";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { messageOf } from "../../src/text";

export const run = promisify(execFile);

/** Database servers refuse to run as root, so root runs them as `nobody`. */
export const serverAccount = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : undefined;

const WAIT_MS = 90_000;
const TEMPLATES = join(__dirname, "../../node_modules/.cache/unanim-databases");

// Waits for its input to close, which happens however the parent ends. The last line names the running server.
const JANITOR = `
  while read -r line; do pid=$line; done
  if [ -n "$pid" ]; then
    kill -CONT $pid $(ps -A -o pid= -o ppid= | awk -v parent=$pid '$2 == parent { print $1 }')
    kill -$1 $pid
    for attempt in $(seq 100); do ps -o stat= -p $pid | grep -qv Z || break; sleep 0.05; done
  fi
  rm -rf "$0"`;

/** Tries until `attempt` resolves. `checkHope` throws when waiting has become pointless. */
export async function retry(attempt: () => unknown, checkHope?: () => void): Promise<void> {
  for (const deadline = Date.now() + WAIT_MS; ; await sleep(15)) {
    try {
      return void (await attempt());
    } catch (error) {
      checkHope?.();
      if (Date.now() > deadline) throw error;
    }
  }
}

function openToAll(folder: string): boolean {
  return (statSync(folder).mode & 0o001) !== 0 && (dirname(folder) === folder || openToAll(dirname(folder)));
}

function livingProcesses(): { pid: number; parent: number }[] {
  const lines = execFileSync("ps", ["-A", "-o", "pid=", "-o", "ppid=", "-o", "stat="], { encoding: "utf8" });
  const rows = lines.split("\n").map((line) => line.trim().split(/\s+/));
  return rows
    .filter(([, , state]) => state !== undefined && !state.startsWith("Z"))
    .map(([pid, parent]) => ({ pid: Number(pid), parent: Number(parent) }));
}

function signalAll(pids: number[], signal: NodeJS.Signals): void {
  for (const pid of pids) {
    try {
      process.kill(pid, signal);
    } catch {
      // It has just ended by itself.
    }
  }
}

/** A database server in a temporary folder. Server and folder go when this process ends, however it ends. */
export abstract class DatabaseProcess {
  readonly directory = mkdtempSync(join(tmpdir(), "unanim-db-"));
  readonly dataDirectory = join(this.directory, "data");
  readonly logFile = join(this.directory, "server.log");
  private readonly janitor: ChildProcess;
  private child: ChildProcess | undefined;
  private halted = false;

  constructor(
    readonly port: number,
    private readonly signals: { stop: NodeJS.Signals; quit: NodeJS.Signals },
  ) {
    if (serverAccount) chownSync(this.directory, serverAccount.uid, serverAccount.gid);
    this.janitor = spawn("sh", ["-c", JANITOR, this.directory, signals.quit.slice("SIG".length)], {
      detached: true,
      stdio: ["pipe", "ignore", "ignore"],
    });
    this.janitor.unref();
    (this.janitor.stdin as Socket).unref().on("error", () => undefined);
  }

  protected abstract command(): { program: string; args: string[] };
  protected abstract ping(): Promise<unknown>;

  get running(): boolean {
    return this.child !== undefined;
  }

  /** Starts the server, again on the same port after a stop or a kill, and waits until it answers. */
  async start(): Promise<void> {
    if (!this.child) {
      const { program, args } = this.command();
      const log = openSync(this.logFile, "a");
      const options = { ...serverAccount, cwd: this.directory, detached: true };
      const child = (this.child = spawn(program, args, { ...options, stdio: ["ignore", log, log] }));
      closeSync(log);
      const ended = (): void => {
        this.child = undefined;
        if (this.janitor.stdin?.writable) this.janitor.stdin.write("\n");
      };
      child.once("exit", ended).once("error", ended).unref();
      this.janitor.stdin?.write(`${child.pid ?? ""}\n`);
    }
    await retry(
      () => this.ping(),
      () => {
        if (!this.child) throw new Error(`the server did not start:\n${readFileSync(this.logFile, "utf8")}`);
      },
    );
  }

  /** A clean shutdown. The data stays. */
  stop(): Promise<void> {
    return this.end(this.signals.stop);
  }

  /** SIGKILL to every process of the server. The data stays. */
  async kill(): Promise<void> {
    const pids = this.halt();
    signalAll(pids, "SIGKILL");
    await retry(() => {
      if (this.child || livingProcesses().some(({ pid }) => pids.includes(pid)))
        throw new Error("SIGKILL had no effect");
    });
  }

  async restart(): Promise<void> {
    await this.stop();
    await this.start();
  }

  freeze(): void {
    this.halt();
  }

  thaw(): void {
    if (this.halted) signalAll(this.pids(), "SIGCONT");
    this.halted = false;
  }

  /** Ends the server and deletes its folder. */
  async destroy(): Promise<void> {
    await this.end(this.signals.quit);
    await rm(this.directory, { recursive: true, force: true });
    this.janitor.stdin?.end();
  }

  /** This bin folder, or a copy with its installation if it is closed to the server's account, as all under /root is. */
  protected async reachable(programs: string): Promise<string> {
    if (!serverAccount || openToAll(programs)) return programs;
    const copy = join(this.directory, "programs");
    await run("cp", ["-Rp", dirname(programs), copy]);
    return join(copy, basename(programs));
  }

  protected async copyDataFrom(source: string): Promise<void> {
    await run("cp", ["-Rp", source, this.dataDirectory]);
    if (serverAccount) await run("chown", ["-R", `${serverAccount.uid}:${serverAccount.gid}`, this.dataDirectory]);
  }

  /** Fills the data folder. Copying what `initialize` made on an earlier run is several times quicker than running it. */
  protected async initializeData(template: string, initialize: () => Promise<unknown>): Promise<void> {
    const cached = join(TEMPLATES, `${template}-${process.getuid?.()}`);
    if (existsSync(cached)) return this.copyDataFrom(cached);
    await initialize();
    const draft = `${cached}-${this.port}`;
    try {
      mkdirSync(TEMPLATES, { recursive: true });
      await run("cp", ["-Rp", this.dataDirectory, draft]);
      await rename(draft, cached);
    } catch (error) {
      if (!existsSync(cached)) console.warn(`could not keep a database template: ${messageOf(error)}`);
      await rm(draft, { recursive: true, force: true });
    }
  }

  private pids(): number[] {
    const main = this.child?.pid;
    if (main === undefined) return [];
    const children = livingProcesses().filter(({ parent }) => parent === main);
    return [main, ...children.map(({ pid }) => pid)];
  }

  private halt(): number[] {
    this.halted = true;
    // The parent stops first, so that it starts no child that the list would miss.
    this.child?.kill("SIGSTOP");
    const pids = this.pids();
    signalAll(pids, "SIGSTOP");
    return pids;
  }

  private async end(signal: NodeJS.Signals): Promise<void> {
    this.thaw();
    this.child?.kill(signal);
    await retry(() => {
      if (this.child) throw new Error(`the database did not end on ${signal}`);
    });
  }
}
