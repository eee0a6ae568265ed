// Connection strings as libpq and psql read them, for the pg driver. This module does not load the driver.
import type { Socket } from "node:net";
import { userInfo } from "node:os";
import type { Client, ClientConfig } from "pg";
import { messageOf } from "../text";
import { driverSslMode } from "./driver-rules";
import { readPassword, readService, userFile } from "./files";
import { addressesOf, type Host, hostsOf, showPlace } from "./hosts";
import { type Parameters, parametersFromVariables, refusedParameter, unsupportedIn } from "./keywords";
import { parseString } from "./syntax";
import { sslModeOf, tlsChoices } from "./tls";

const SESSION_KIND = `
  SELECT pg_catalog.pg_is_in_recovery() AS standby,
    pg_catalog.current_setting('transaction_read_only') = 'on' AS "readOnly"`;

interface ConnectDependencies {
  /** Makes a client that is not connected yet. It may add to the config. */
  create(config: ClientConfig): Client;
  /** Runs on each server that answers. If it throws, the next host is tried. */
  accept?(client: Client, config: ClientConfig): Promise<void>;
  /** Bounds each step of an attempt, such as with a time-out. */
  bound?<Result>(client: Client, step: Promise<Result>): Promise<Result>;
}

/** A postgres:// URL or a keyword/value string. Printing or serializing it never shows a password. */
export class PostgresUrl {
  /** Where it leads, as a URL that is safe to show. */
  readonly shown: string;
  /** Why each parameter of a URL that has no effect has none. In keywords and values, such a parameter is refused. */
  readonly ignored: readonly string[];
  readonly #parameters: Parameters;
  readonly #env: NodeJS.ProcessEnv;
  /** The pg driver trusts Node's authorities unless the URL itself names another. */
  readonly #trustsNodeAuthorities: boolean;
  #hosts: Host[];

  /** Throws a TypeError that names what it cannot honour. The service file and then `env` fill in what the text lacks. */
  constructor(text: string, env: NodeJS.ProcessEnv = process.env) {
    const { isUrl, parameters: given, unknown } = parseString(text.trim());
    const variables = parametersFromVariables(env);
    const service = given.service || variables.service;
    const sslmode = isUrl || given.ssl ? driverSslMode(given, env) : undefined;
    const parameters: Parameters = {
      ...(isUrl && { user: env.USER }),
      ...variables,
      ...(service && readService(service, env)),
      ...given,
      ...(sslmode && { sslmode }),
    };
    const unsupported = unsupportedIn(parameters);
    this.ignored = [...unknown, ...unsupported.map(([, problem]) => problem)];
    if (!isUrl && this.ignored[0]) throw refusedParameter(this.ignored[0]);
    for (const [name] of unsupported) delete parameters[name];
    sslModeOf(parameters);
    this.#trustsNodeAuthorities = isUrl && !given.sslrootcert;
    this.#hosts = hostsOf(parameters);
    this.#parameters = parameters;
    this.#env = env;
    this.shown = showPlace(given);
  }

  /** Connects to the first host that will do. The host that last did is tried first, so a dead one costs only once. */
  async connect(deps: ConnectDependencies): Promise<Client> {
    const wanted = this.#parameters.target_session_attrs || "any";
    const problems = new Map<Host, Set<string>>();
    let cause: unknown;
    for (const kind of wanted === "prefer-standby" ? ["standby", "any"] : [wanted]) {
      for (const host of this.#orderedHosts()) {
        problems.set(host, new Set());
        for (const config of this.#configsOf(host)) {
          const client = deps.create(config).on("error", () => undefined);
          const bound = <Result>(step: Promise<Result>): Promise<Result> => deps.bound?.(client, step) ?? step;
          const socket = client.connection.stream as Socket;
          let connected = false;
          try {
            await bound(this.#logIn(client));
            connected = true;
            if (kind !== "any") await bound(requireKind(client, kind));
            await deps.accept?.(client, config);
            this.#hosts = [host, ...this.#hosts.filter((other) => other !== host)];
            return client;
          } catch (error) {
            // A host that has said nothing will not answer in plain text either.
            const isSilent = socket.bytesRead === 0 && host.address !== "";
            client.connection.stream.destroy();
            cause = error;
            problems.get(host)?.add(messageOf(error));
            if (connected || isSilent) break;
          }
        }
      }
    }
    throw new Error(describe(problems), { cause });
  }

  #orderedHosts(): Host[] {
    if (this.#parameters.load_balance_hosts !== "random") return this.#hosts;
    const drawn = this.#hosts.map((host) => ({ host, lot: Math.random() }));
    return drawn.sort((a, b) => a.lot - b.lot).map(({ host }) => host);
  }

  #configsOf(host: Host): ClientConfig[] {
    const parameters = this.#parameters;
    const number = (name: keyof Parameters): number | undefined => Number(parameters[name]) || undefined;
    const user = parameters.user || systemUser(this.#env);
    const database = parameters.dbname || user;
    const password = (): string => {
      const file = parameters.passfile || userFile(this.#env, ".pgpass", "pgpass.conf");
      const found = parameters.password || readPassword(file, [host.name, String(host.port), database, user]);
      if (found) return found;
      throw new Error("the server asks for a password; give it in the connection string, PGPASSWORD or ~/.pgpass");
    };
    const config: ClientConfig = {
      port: host.port,
      user,
      database,
      password,
      options: parameters.options,
      application_name: parameters.application_name,
      fallback_application_name: parameters.fallback_application_name,
      connectionTimeoutMillis: Math.max(0, number("connect_timeout") ?? 0) * 1000,
      keepAlive: parameters.keepalives?.trim() !== "0",
      keepAliveInitialDelayMillis: Math.max(0, number("keepalives_idle") ?? 0) * 1000,
      statement_timeout: number("statement_timeout"),
      lock_timeout: number("lock_timeout"),
      idle_in_transaction_session_timeout: number("idle_in_transaction_session_timeout"),
      enableChannelBinding: parameters.channel_binding === "require" || parameters.channel_binding === "prefer",
    };
    return addressesOf(host).flatMap((address) =>
      (address.startsWith("/")
        ? [false as const]
        : tlsChoices(parameters, host.name, this.#env, this.#trustsNodeAuthorities)
      ).map((ssl): ClientConfig => {
        const sslnegotiation = ssl && parameters.sslnegotiation === "direct" ? "direct" : "postgres";
        return { ...config, host: address, ssl, sslnegotiation };
      }),
    );
  }

  /** The driver binds the channel if the server offers to, but cannot be told to insist. */
  async #logIn(client: Client): Promise<void> {
    if (this.#parameters.channel_binding !== "require") return void (await client.connect());
    const { connection } = client;
    const unbound = new Error("channel_binding is require, and the server does not offer it");
    const giveUp = (): unknown => connection.stream.destroy(unbound);
    let isBound = false;
    connection.on("authenticationCleartextPassword", giveUp).on("authenticationMD5Password", giveUp);
    connection.on("authenticationSASL", ({ mechanisms }: { mechanisms: string[] }) => {
      if (!client.ssl || !mechanisms.includes("SCRAM-SHA-256-PLUS")) giveUp();
    });
    connection.on("authenticationSASLFinal", () => (isBound = true));
    await client.connect();
    if (!isBound) throw unbound;
  }
}

async function requireKind(client: Client, kind: string): Promise<void> {
  const [session] = (await client.query<{ standby: boolean; readOnly: boolean }>(SESSION_KIND)).rows;
  const kinds = [session?.standby ? "standby" : "primary", session?.readOnly ? "read-only" : "read-write"];
  if (!kinds.includes(kind)) throw new Error(`it is a ${kinds[1]} ${kinds[0]}, and target_session_attrs wants ${kind}`);
}

function describe(problems: Map<Host, Set<string>>): string {
  const lines = [...problems].map(([{ name, port }, messages]) => {
    // That the server has no TLS is no news if plain text was tried too.
    const telling = [...messages].filter((message) => messages.size === 1 || !message.includes("not support SSL"));
    return (problems.size > 1 ? `${name} port ${port}: ` : "") + telling.join("; ");
  });
  return lines.join("; ");
}

function systemUser(env: NodeJS.ProcessEnv): string {
  try {
    return userInfo().username;
  } catch {
    // A container may run under a user id that has no name.
    return env.USER ?? "";
  }
}
