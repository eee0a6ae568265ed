import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { DatabaseProcess } from "./database-process";
import { findProgram } from "./find-program";
import { freePort } from "./ports";

const program = findProgram("nginx");
export const nginxInstalled = program !== undefined;

const TEMPORARY_PATHS = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];

/** A real nginx, with its defaults except for where its files go. */
export class Nginx extends DatabaseProcess {
  private readonly configFile = join(this.directory, "nginx.conf");

  /** `server` gives a server block that listens on `nginx.port`, on loopback. `main` holds directives of the top level. */
  static async start(server: (nginx: Nginx) => string, main = ""): Promise<Nginx> {
    const nginx = new Nginx(await freePort(), { stop: "SIGTERM", quit: "SIGTERM" });
    const paths = TEMPORARY_PATHS.map((name) => `${name}_temp_path ${name};`).join(" ");
    const http = `http { access_log off; ${paths}\n${server(nginx)}\n}`;
    nginx.write("nginx.conf", `daemon off; pid nginx.pid; error_log stderr; ${main}\nevents {}\n${http}\n`);
    await nginx.start();
    return nginx;
  }

  /** Writes a file that nginx can read, and gives its path. */
  write(name: string, content: string | Buffer): string {
    const file = join(this.directory, name);
    writeFileSync(file, content, { mode: 0o644 });
    return file;
  }

  /** As `nginx -s reload`. */
  reload(): void {
    process.kill(Number(readFileSync(join(this.directory, "nginx.pid"), "utf8")), "SIGHUP");
  }

  protected command(): { program: string; args: string[] } {
    if (!program) throw new Error("nginx is not installed: install nginx");
    return { program, args: ["-p", this.directory, "-e", "stderr", "-c", this.configFile] };
  }

  protected async ping(): Promise<void> {
    const socket = connect(this.port, "127.0.0.1");
    await once(socket, "connect").finally(() => socket.destroy());
    readFileSync(join(this.directory, "nginx.pid"));
  }
}
