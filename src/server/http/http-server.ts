import { createServer, type IncomingMessage, type RequestListener, type Server, type ServerResponse } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import { hostname } from "node:os";
import { Refusal, type RefusalCode } from "../../refusal";
import { type Address, formatAddress } from "../../rpc/address";
import { every } from "../../runtime";
import { HANDSHAKE_TIMEOUT_MS, Listener } from "../listen";
import { SAMPLE_MS } from "../metrics/activity";
import { processMetrics } from "../metrics/process-metrics";
import type { Security } from "../security/security";
import { admitRequest, isOwnHost } from "./access";
import { limitConnections } from "./connection-limit";
import type { Page } from "./page";
import { PageQueue } from "./page-queue";
import { limitPipelining } from "./pipelining-limit";
import { httpRoutes, type Route, type RouteDependencies } from "./routes";

const MAX_CONNECTIONS = 512;
const MAX_PIPELINED_REQUESTS = 8;
const NODE_HTTP_OPTIONS = {
  headersTimeout: 10_000,
  requestTimeout: 10_000,
  connectionsCheckingInterval: 2000,
  // A probe may send no Host header. `isOwnHost` turns such a request away from the other pages.
  requireHostHeader: false,
};
const IDLE_MS = 30_000;
/**
 * These paths skip the check of the Host header. Probes and scrapers use whatever name their platform gives the server,
 * and these pages hold no text that a caller chose.
 */
const FOR_ANY_HOST = ["/healthz", "/readyz", "/metrics"];

const HEADERS = {
  "content-security-policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  "cache-control": "no-store",
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
  allow: "GET, HEAD",
};

const HTTP_STATUS: Record<RefusalCode, number> = {
  INVALID_ARGUMENT: 400,
  UNAUTHENTICATED: 401,
  PERMISSION_DENIED: 403,
  NOT_FOUND: 404,
  FAILED_PRECONDITION: 409,
  RESOURCE_EXHAUSTED: 429,
  UNAVAILABLE: 503,
};

interface HttpDependencies extends RouteDependencies {
  /** The names under which the console answers, besides the host's own. */
  readonly hostNames: readonly string[];
}

interface HttpServer {
  readonly url: string;
  close(): void;
}

/** Serves health, metrics and the console. */
export async function startHttpServer(address: Address, deps: HttpDependencies): Promise<HttpServer> {
  const { security, logger, runtime, activity } = deps;
  const queue = new PageQueue(runtime);
  const routes = httpRoutes(deps, queue);
  const withNames = { ...deps, hostNames: [...deps.hostNames, address.host, hostname()] };
  const server = createNodeServer(security, (request, response) => {
    void answer(withNames, routes, request).then((page) => send(response, page));
  });
  limitConnections(server, MAX_CONNECTIONS);
  limitPipelining(server, MAX_PIPELINED_REQUESTS);
  server.timeout = IDLE_MS;

  const listener = new Listener(server, security, logger);
  const port = await listener.listen(address, "--http");
  // Now, so that the first scrape has the event loop's delays and the collections since the start.
  processMetrics();
  const sampler = every(runtime, SAMPLE_MS, () => activity.sample());
  return {
    url: `${security.tls ? "https" : "http"}://${formatAddress({ ...address, port })}`,
    close() {
      sampler.cancel();
      queue.close();
      listener.stopAccepting();
      listener.dropConnections();
    },
  };
}

function createNodeServer(security: Security, handle: RequestListener): Server {
  const { tls } = security;
  if (!tls) return createServer(NODE_HTTP_OPTIONS, handle);
  const handshake = {
    requestCert: tls.ca !== undefined,
    rejectUnauthorized: false,
    handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
  };
  return createHttpsServer({ ...tls, ...handshake, ...NODE_HTTP_OPTIONS }, handle);
}

async function answer(deps: HttpDependencies, routes: Map<string, Route>, request: IncomingMessage): Promise<Page> {
  const { security, hostNames, logger } = deps;
  const [, path = "", query = ""] = /^([^?]*)\??(.*)$/s.exec(request.url ?? "") ?? [];
  try {
    if (!FOR_ANY_HOST.includes(path) && !isOwnHost(request.headers.host, hostNames, security)) {
      return { status: 421, body: "this server does not go by that host name; add it with --http-hosts\n" };
    }
    if (request.method !== "GET" && request.method !== "HEAD") return { status: 405, body: "this port only reads\n" };
    const route = routes.get(path);
    if (!route) return { status: 404, body: "there is no such page\n" };
    admitRequest(security, deps.activity, request, path);
    return await route(new URLSearchParams(query));
  } catch (error) {
    if (!(error instanceof Refusal)) {
      logger.error({ err: error, path }, "a request failed");
      return { status: 500, body: "the request failed; see the server's log\n" };
    }
    // After a 403 a browser keeps the password, and never asks for a better one.
    const mayTryAgain = error.code === "PERMISSION_DENIED" && /^basic /i.test(request.headers.authorization ?? "");
    return { status: mayTryAgain ? 401 : HTTP_STATUS[error.code], body: `${error.message}\n` };
  }
}

function send(response: ServerResponse, { status = 200, type = "text/plain; charset=utf-8", body }: Page): void {
  if (status === 401) response.setHeader("www-authenticate", 'Basic realm="Unanim: the password is an admin token"');
  response.writeHead(status, { ...HEADERS, "content-type": type, "content-length": Buffer.byteLength(body) }).end(body);
}
