import { generateKeyPairSync } from "node:crypto";
import { readdirSync } from "node:fs";
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { Refusal } from "../../../src/refusal";
import { parseAddress } from "../../../src/rpc/address";
import { adminService } from "../../../src/rpc/admin";
import { callStatusOf, toGrpcStatus } from "../../../src/rpc/call-status";
import { openChannel } from "../../../src/rpc/channel";
import { coordinatorService } from "../../../src/rpc/definitions";
import { Security } from "../../../src/server/security/security";
import { caller } from "../../support/caller";
import { authority, describeWithOpenssl, fileWith } from "../../support/certificates";
import { onTestEnd, temporaryDirectory } from "../../support/cleanup";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess, unanim } from "../../support/coordinator";
import { get } from "../../support/http";
import { until } from "../../support/until";
import { credentialsFile, tokenOf } from "./people";

const filesOf = ({ certFile, keyFile }) => ({ tlsCertFile: certFile, tlsKeyFile: keyFile });
const statusAt = (address, security?) => caller(address, security).call("GetStatus");

async function commitsThrough(client) {
  const orders = await memoryParticipant(client, "orders");
  await client.transaction((tx) => orders.branch(tx.id, (values) => values.push("row")));
  expect(orders.store.committed).toEqual(["row"]);
}

test.each(["listen", "http"])("without TLS and credentials, --%s beyond loopback is refused", async (flag) => {
  const data = temporaryDirectory();
  await expect(inProcess({ data, [flag]: "0.0.0.0:0" })).rejects.toThrow(/other hosts.*--insecure/);
  expect(readdirSync(data)).toEqual([]);
});

test("a token is not sent to another host without TLS, unless that is asked for", () => {
  const open = (url, more = {}) => openChannel(url, { token: tokenOf("app"), ...more }).client.close();
  expect(() => open("elsewhere.invalid:7420")).toThrow("not sent to elsewhere.invalid:7420 without TLS");
  expect(() => open("elsewhere.invalid:7420", { insecure: "false" })).toThrow("without TLS");
  open("elsewhere.invalid:7420", { insecure: true });
  open("grpcs://elsewhere.invalid:7420");
  open("localhost:7420");
});

describeWithOpenssl("TLS", () => {
  test("another address needs both TLS and credentials, or --insecure", () => {
    const tls = filesOf(authority().issue("server"));
    const credentials = { credentialsFile: credentialsFile() };
    const mayListen = (options, address) => {
      try {
        new Security(options).checkMayListen(parseAddress(address));
        return true;
      } catch {
        return false;
      }
    };
    const setUps = [{}, tls, credentials, { ...tls, ...credentials }, { insecure: true }];
    for (const address of ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "localhost.example:1", "0:1"]) {
      expect(setUps.map((options) => mayListen(options, address))).toEqual([false, false, false, true, true]);
    }
    for (const address of ["127.0.0.2:1", "[::1]:1", "localhost:1"]) expect(mayListen({}, address)).toBe(true);
  });

  test("the SDK and the command line work with a token", async () => {
    const { ca, caFile, issue } = authority();
    const { address } = await inProcess({ ...filesOf(issue("server")), credentialsFile: credentialsFile() });
    await commitsThrough(clientOf(address, { tls: { ca }, token: tokenOf("orders") }));
    await expect(clientOf(address, { tls: { ca }, token: tokenOf("nobody") }).begin()).rejects.toMatchObject({
      code: "UNAUTHENTICATED",
    });

    const run = (flags, env?) => unanim(["participants", "--address", address, "--tls-ca", caFile, ...flags], env);
    const fromWindows = fileWith(Buffer.from(`\ufeff${tokenOf("ops")}\r\n`, "utf16le"));
    const results = await Promise.all([
      run(["--token-file", fromWindows]),
      run([], { UNANIM_TOKEN: tokenOf("ops") }),
      run([], { UNANIM_TOKEN: tokenOf("app") }),
      run([]),
    ]);
    expect(results.map(({ code }) => code)).toEqual([0, 0, 5, 5]);
    expect(results[0]).toMatchObject({ stdout: expect.stringMatching(/^orders +\S+ +orders /m), stderr: "" });
  });

  test("a client verifies the server's authority and its name or address", async () => {
    const { ca, caFile, issue } = authority();
    const { address } = await inProcess(filesOf(issue("server", "DNS:unanim.example,IP:127.0.0.9")));
    await statusAt(address, { tls: { ca, serverName: "unanim.example" } });
    await statusAt(address, { tls: { ca, serverName: "127.0.0.9" } });
    await expect(statusAt(address, { tls: { ca } })).rejects.toThrow("127.0.0.1 is not in the cert's list");
    await expect(statusAt(address, { tls: { ca, serverName: "other.example" } })).rejects.toThrow("altnames");
    const elsewhere = { ca: authority().ca, serverName: "unanim.example" };
    await expect(statusAt(address, { tls: elsewhere })).rejects.toThrow("unable to verify");
    await expect(statusAt(address)).rejects.toThrow("UNAVAILABLE");
    await expect(clientOf(address, { tls: { ca: caFile } }).begin()).rejects.toThrow("tls.ca is not PEM");
  });

  test("with mutual TLS a caller is who its certificate says, if the authority signed it", async () => {
    const { ca, caFile, issue } = authority();
    const mutual = { ...filesOf(issue("server")), tlsClientCaFile: caFile, http: "127.0.0.1:0" };
    const { address, httpUrl } = await inProcess({ ...mutual, credentialsFile: credentialsFile("cert") });
    const showing = ({ cert, key }) => ({ ca, cert, key });
    const [ops, forged, unlisted] = [issue("ops"), authority().issue("ops"), issue("nobody")].map(showing);

    const orders = clientOf(address, { tls: showing(issue("orders")) });
    await commitsThrough(orders);
    await expect(memoryParticipant(orders, "stock")).rejects.toMatchObject({ code: "PERMISSION_DENIED" });
    await expect(statusAt(address, { tls: unlisted })).rejects.toThrow("does not know the certificate's name");
    for (const tls of [forged, { ca }]) await expect(statusAt(address, { tls })).rejects.toThrow("UNAVAILABLE");

    const consoleFor = (url) =>
      Promise.all([ops, forged, unlisted, { ca }].map(async (tls) => (await get(url, tls)).status));
    expect(await consoleFor(httpUrl)).toEqual([200, 401, 401, 401]);
    const withoutCredentials = await inProcess(mutual);
    expect(await consoleFor(withoutCredentials.httpUrl)).toEqual([200, 403, 200, 403]);
    expect(await consoleFor(`${withoutCredentials.httpUrl}/readyz`)).toEqual([200, 200, 200, 200]);
  });

  test("the console answers to the names in its certificate", async () => {
    const { ca, issue } = authority();
    const { httpUrl } = await inProcess({ ...filesOf(issue("server", "DNS:unanim.example")), http: "127.0.0.1:0" });
    const statusFor = async (host) =>
      (await get(httpUrl, { ca, servername: "unanim.example", headers: { host } })).status;
    expect([await statusFor("unanim.example:7421"), await statusFor("other.example")]).toEqual([200, 421]);
  });

  test("unusable files stop the start, and say which and why", () => {
    const { issue } = authority();
    const good = filesOf(issue("server"));
    const keyFile = (more = {}) =>
      fileWith(generateKeyPairSync("ed25519").privateKey.export({ type: "pkcs8", format: "pem", ...more }));
    const starting = (options) => () => new Security({ ...good, ...options });
    expect(starting({ tlsKeyFile: undefined })).toThrow("both --tls-cert and --tls-key");
    expect(starting({ tlsKeyFile: issue("other").keyFile })).toThrow("do not match");
    expect(starting({ tlsKeyFile: keyFile() })).toThrow("do not match");
    expect(starting({ tlsKeyFile: keyFile({ cipher: "aes-128-cbc", passphrase: "pass" }) })).toThrow("passphrase");
    expect(starting({ tlsClientCaFile: good.tlsKeyFile })).toThrow(`${good.tlsKeyFile}: it holds no PEM certificate`);
    expect(starting({ tlsCertFile: "absent.pem" })).toThrow(/certificate file absent.pem: ENOENT/);
    expect(starting({ credentialsFile: credentialsFile("cert") })).toThrow("needs --tls-client-ca");
  });

  test("a redirect to a server without TLS is not followed in the clear", async () => {
    const { ca, caFile, issue } = authority();
    const { cert, key } = issue("server");
    const plain = await inProcess();
    const moved = toGrpcStatus(callStatusOf(new Refusal("UNAVAILABLE", "moved", `grpc://${plain.address}`)));
    const signpost = new Server();
    signpost.addService({ Exchange: coordinatorService.Exchange }, { Exchange: (call) => call.emit("error", moved) });
    signpost.addService({ List: adminService.ListTransactions }, { List: (_call, answer) => answer(moved) });
    const tls = ServerCredentials.createSsl(null, [{ cert_chain: Buffer.from(cert), private_key: Buffer.from(key) }]);
    const port = await new Promise((resolve) =>
      signpost.bindAsync("127.0.0.1:0", tls, (_error, bound) => resolve(bound)),
    );
    onTestEnd(() => signpost.forceShutdown());

    const client = clientOf(`127.0.0.1:${port}`, { tls: { ca }, token: tokenOf("app") });
    void client.begin().catch(() => undefined);
    await until(() =>
      client.errors.some(({ message }) => message.includes(`no connection to grpc://${plain.address}`)),
    );
    const env = { GRPC_DEFAULT_SSL_ROOTS_FILE_PATH: caFile };
    const listed = await unanim(["tx", "list", "--address", `grpcs://127.0.0.1:${port}`], env);
    expect(listed).toMatchObject({
      code: 3,
      stderr: expect.stringContaining(`no answer from grpc://${plain.address}`),
    });
    await expect(statusAt(plain.address, { tls: () => undefined })).rejects.toThrow("UNAVAILABLE");
    expect(await statusAt(plain.address)).toMatchObject({ openTransactions: 0 });
  });
});
