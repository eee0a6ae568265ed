import { once } from "node:events";
import { connect, createServer } from "node:net";
import pino from "pino";
import { freePort } from "../../../scripts/rig/ports";
import { callOwner } from "../../../src/cli/remote/call";
import { parseAddress } from "../../../src/rpc/address";
import { adminService } from "../../../src/rpc/admin";
import { authority, describeWithOpenssl } from "../../support/certificates";
import { onTestEnd } from "../../support/cleanup";
import { clientOf } from "../../support/client";
import { inProcess, unanim } from "../../support/coordinator";
import { eventually, until } from "../../support/until";

const hostAndPort = (url) => new URL(url).host;

async function listener(onConnection) {
  const sockets = [];
  const server = createServer((socket) =>
    onConnection(
      socket.on("error", () => undefined),
      sockets.push(socket) - 1,
    ),
  );
  onTestEnd(() => {
    sockets.forEach((socket) => socket.destroy());
    server.close();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { address: `127.0.0.1:${(server.address() as any).port}`, sockets };
}

/** A TCP balancer that takes its servers in turn. */
const balancer = (...addresses) =>
  listener((socket, count) => {
    const upstream = connect(parseAddress(addresses[count % addresses.length]).port, "127.0.0.1");
    socket.pipe(upstream.on("error", () => socket.destroy())).pipe(socket);
    socket.on("close", () => upstream.destroy());
  });

const list = (address) => callOwner({ address: [address] }, adminService.ListTransactions, {});
const nobody = async () => `127.0.0.1:${await freePort()}`;

test("status says that the console's port is the HTTP port", async () => {
  const { httpUrl } = await inProcess({ http: "127.0.0.1:0" });
  const { code, stderr } = await unanim(["status", "--address", httpUrl]);
  expect([code, stderr]).toEqual([3, expect.stringContaining("HTTP port")]);
});

describeWithOpenssl("a dial that does not suit the server", () => {
  async function secured(options?) {
    const { ca, caFile, issue } = authority();
    const { certFile, keyFile } = issue("server");
    const tls = { tlsCertFile: certFile, tlsKeyFile: keyFile, http: "127.0.0.1:0" };
    return { ...(await inProcess({ ...tls, ...options?.(caFile) })), ca };
  }

  test("tells the SDK what to change", async () => {
    const [plain, tls, mutual] = await Promise.all([
      inProcess(),
      secured(),
      secured((tlsClientCaFile) => ({ tlsClientCaFile })),
    ]);
    const cases: [string, unknown, string][] = [
      [tls.address, undefined, "if it uses TLS, dial grpcs://"],
      [plain.address, true, "does not speak TLS"],
      [tls.address, true, "give the authority"],
      [tls.address, { ca: tls.ca, serverName: "other.example" }, "tls.serverName"],
      [hostAndPort(tls.httpUrl), { ca: tls.ca }, "HTTP port"],
      [tls.address, tls.ca, "an object such as { ca }"],
      [tls.address, Buffer.from(tls.ca), "an object such as { ca }"],
      [tls.address, () => Promise.resolve({ ca: tls.ca }), "without a promise"],
      [mutual.address, { ca: mutual.ca }, "client certificate"],
    ];
    for (const [address, settings, advice] of cases) {
      const { message } = await clientOf(address, { tls: settings })
        .status()
        .then(null, (error) => error);
      expect(message).toContain(advice);
      expect(message).not.toMatch(/\n|openssl/);
    }
  });

  test("tells the command line and a standby too", async () => {
    const { address } = await secured();
    await expect(list(address)).rejects.toThrow("if it uses TLS, dial grpcs://");
    const lines = [];
    await inProcess({ standbyOf: address, logger: pino({}, { write: (line) => void lines.push(line) }) });
    await eventually(() => expect(lines.join()).toContain("if it uses TLS, dial grpcs://"));
  });
});

describe("behind one TCP balancer", () => {
  /** A primary that advertises `advertise`, and a standby that sends callers there. */
  async function pair(advertise) {
    const primary = await inProcess({ advertise });
    const standby = await inProcess({ standbyOf: primary.address });
    await until(async () => (await clientOf(standby.address).status()).replication?.promotable);
    return [primary.address, standby.address];
  }

  test("a command gets past followers that redirect to the balancer itself", async () => {
    const servers = [];
    const front = await listener((socket, count) =>
      socket
        .pipe(connect(parseAddress(servers[count < 2 ? 1 : 0]).port, "127.0.0.1").on("error", () => undefined))
        .pipe(socket),
    );
    servers.push(...(await pair(front.address)));
    expect(await unanim(["tx", "list", "--address", front.address])).toMatchObject({ code: 0 });
  });

  test.each([
    ["refuses connections", nobody],
    ["never answers", async () => (await listener(() => undefined)).address],
  ])("and past a dead server, and a redirect to an address that %s", async (_, hidden) => {
    const [primary, standby] = await pair(await hidden());
    const front = await balancer(await nobody(), standby, standby, primary);
    await expect(list(front.address)).resolves.toMatchObject({ transactions: [] });
    expect(front.sockets).toHaveLength(4);
  });

  test("the search ends when no server serves", async () => {
    const standby = await inProcess({ standbyOf: await nobody() });
    await expect(list(standby.address)).rejects.toMatchObject({
      kind: "unreachable",
      message: expect.stringContaining("standby"),
    });
  });

  test("a refused connection is not dialled again", async () => {
    const address = await nobody();
    const dial = jest.spyOn(jest.requireActual<any>("node:net"), "connect");
    onTestEnd(() => dial.mockRestore());
    await expect(list(address)).rejects.toThrow("ECONNREFUSED");
    // The spy sees every dial of this process, such as a standby's from an earlier test.
    const ports = dial.mock.calls.map(([target]: any[]) => target.port);
    expect(ports.filter((port) => port === parseAddress(address).port)).toHaveLength(1);
  });

  test("migrate, which is not safe to repeat, is sent once", async () => {
    const [primary, standby] = await pair(undefined);
    const front = await balancer(standby, primary);
    const { code } = await unanim(["migrate", "--address", front.address]);
    expect([code === 0, front.sockets.length, (await clientOf(primary).status()).role]).toEqual([false, 1, "active"]);
  });
});
