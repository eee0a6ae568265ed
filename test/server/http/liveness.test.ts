import { connect } from "node:net";
import { connect as connectTls } from "node:tls";
import { caller } from "../../support/caller";
import { authority, describeWithOpenssl } from "../../support/certificates";
import { onTestEnd } from "../../support/cleanup";
import { inProcess, serve } from "../../support/coordinator";
import { get } from "../../support/http";
import { until } from "../../support/until";

const MORE_THAN_THE_LIMIT = 600;
const request = (path) => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`;

async function serveHttp(...flags) {
  const server = await serve(["--http", "127.0.0.1:0", ...flags]);
  const httpUrl = server.logged("listening")[0].httpUrl as string;
  return { address: server.address, httpUrl, port: Number(new URL(httpUrl).port) };
}

/** Opens connections that send `text` and never read. */
async function crowd(port, count, text) {
  const sockets = [];
  onTestEnd(() => sockets.forEach((socket) => socket.destroy()));
  while (sockets.length < count) {
    const socket = connect(port, "127.0.0.1").on("error", () => undefined);
    sockets.push(socket);
    await new Promise((resolve) => socket.once("connect", resolve).once("close", resolve));
    socket.write(text);
  }
  return sockets;
}

async function expectAlive(httpUrl, options = {}) {
  for (const path of ["/healthz", "/readyz", "/healthz"]) {
    expect(await get(httpUrl + path, options)).toMatchObject({ status: 200 });
  }
}

test.each([
  ["send nothing", ""],
  ["never finish their headers", "GET /metrics HTTP/1.1\r\nHost: loc"],
  ["never finish a body", "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n1"],
  ["ask for pages and read none", request("/api/overview") + request("/metrics").repeat(4)],
])("the probes answer beside more connections than the limit that %s", async (_, text) => {
  const { httpUrl, port } = await serveHttp();
  const sockets = await crowd(port, MORE_THAN_THE_LIMIT, text);
  await expectAlive(httpUrl);
  // The limit still holds: the oldest made room.
  sockets[0].resume();
  await until(() => sockets[0].destroyed, 4000);
});

test("a crowd at one address does not push out a connection from another", async () => {
  const { port } = await serveHttp();
  const probe = connect({ port, host: "127.0.0.1", localAddress: process.platform === "linux" ? "127.0.0.2" : "" });
  await crowd(port, process.platform === "linux" ? MORE_THAN_THE_LIMIT : 0, "");
  probe.write("GET /healthz HTTP/1.0\r\n\r\n");
  expect((await probe.toArray()).join("")).toMatch(/^HTTP\/1.1 200/);
});

test("a probe overtakes the pages that were asked for before it, and those are all answered", async () => {
  const { httpUrl, address, port } = await serveHttp();
  const app = caller(address);
  const ids = await Promise.all(Array.from({ length: 60 }, () => app.begin()));
  const order = [];
  const sockets = await crowd(port, ids.length + 1, "");
  [...ids.map((id) => `/api/transaction?id=${id}`), "/healthz"].forEach((path, index) => {
    sockets[index].once("data", (bytes) => order.push([path, String(bytes).slice(9, 12)])).write(request(path));
  });
  await until(() => order.length === sockets.length);
  expect(order.filter(([, status]) => status !== "200")).toEqual([]);
  expect(order.at(-1)[0]).not.toBe("/healthz");

  const scrapes = await Promise.all(Array.from({ length: 200 }, () => get(`${httpUrl}/metrics`)));
  expect(new Set(scrapes.map(({ status }) => status))).toEqual(new Set([200]));
});

test("a connection may ask for many pages in turn, but not far ahead of the answers", async () => {
  const { httpUrl } = await inProcess({ http: "127.0.0.1:0" });
  const [socket] = await crowd(Number(new URL(httpUrl).port), 1, "");
  let answers = 0;
  socket.on("data", (bytes) => (answers += String(bytes).split("HTTP/1.1 200").length - 1));
  for (let asked = 4; asked <= 20; asked += 4) {
    socket.write(request("/healthz").repeat(4));
    await until(() => answers === asked);
  }
  socket.write(request("/healthz").repeat(1000));
  await until(() => socket.destroyed, 4000);
  expect(answers).toBe(20);
  await expectAlive(httpUrl);
});

test("the probes answer under any Host header or none, and the console does not", async () => {
  const { httpUrl } = await inProcess({ http: "127.0.0.1:0" });
  for (const options of [{ headers: { host: "pod-7.other.example" } }, { setHost: false }]) {
    await expectAlive(httpUrl, options);
    expect((await get(httpUrl, options)).status).toBe(421);
  }
});

describeWithOpenssl("over TLS", () => {
  test("the probes answer beside handshakes that never end, and the limit holds for finished ones too", async () => {
    const { ca, issue } = authority();
    const { certFile, keyFile } = issue("server");
    const { httpUrl, port } = await serveHttp("--tls-cert", certFile, "--tls-key", keyFile);
    const idle = connectTls({ port, host: "127.0.0.1", ca }).on("error", () => undefined);
    await new Promise((resolve) => idle.resume().once("secureConnect", resolve));
    await crowd(port, MORE_THAN_THE_LIMIT, Buffer.from([0x16, 3, 1, 2, 0, 1]));
    await expectAlive(httpUrl, { ca });
    await until(() => idle.destroyed, 4000);
  });
});
