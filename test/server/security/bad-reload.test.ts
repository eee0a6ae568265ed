import { writeFileSync } from "node:fs";
import { credentials } from "@grpc/grpc-js";
import pino from "pino";
import { Security } from "../../../src/server/security/security";
import { caller } from "../../support/caller";
import { authority, describeWithOpenssl, fileWith } from "../../support/certificates";
import { onTestEnd } from "../../support/cleanup";
import { clientOf } from "../../support/client";
import { inProcess, serve, unanim } from "../../support/coordinator";
import { until } from "../../support/until";
import { tokenOf } from "./people";

const OPS = `ops admin token:${tokenOf("ops")}\n`;
const APP = `app client token:${tokenOf("app")} orders stock\n`;

describe("reloading credentials", () => {
  function serverWith(text) {
    const credentialsFile = fileWith(text);
    const security = new Security({ credentialsFile });
    const reloadWith = (next) => {
      writeFileSync(credentialsFile, next);
      security.reload();
    };
    return { security, reloadWith };
  }

  test("a file that is empty, or cut anywhere within a line, changes nothing", () => {
    const whole = OPS + APP;
    const { security, reloadWith } = serverWith(whole);
    const before = security.identities;
    for (let length = 0; length < whole.length; length++) {
      if (whole[length] === "\n" || length === OPS.length) continue;
      expect(() => reloadWith(whole.slice(0, length))).toThrow(/nothing has changed$/);
    }
    expect(security.identities).toEqual(before);
  });

  test.each(["\n", ""])("the last resource can be taken away in a file that ends with %j", (end) => {
    const { security, reloadWith } = serverWith(APP.trim() + end);
    reloadWith(APP.replace(" stock\n", end));
    expect(security.identities).toMatchObject([{ resources: new Set(["orders"]) }]);
  });

  test("the last admin can be revoked, and then everyone", async () => {
    const credentialsFile = fileWith(OPS + APP);
    const { address, reload } = await inProcess({ credentialsFile });
    const statusFor = (token?) => caller(address, { token }).call("GetStatus");
    writeFileSync(credentialsFile, APP);
    reload();
    await expect(statusFor(tokenOf("ops"))).rejects.toThrow("UNAUTHENTICATED");
    await statusFor(tokenOf("app"));
    writeFileSync(credentialsFile, `deny all\n${APP}`);
    expect(reload).toThrow("must be the only entry");
    writeFileSync(credentialsFile, "deny all\n");
    reload();
    for (const token of [tokenOf("app"), undefined]) await expect(statusFor(token)).rejects.toThrow("UNAUTHENTICATED");
  });
});

describeWithOpenssl("reloading certificates", () => {
  async function serverWith({ cert, key }, options = {}) {
    const [tlsCertFile, tlsKeyFile] = [fileWith(cert), fileWith(key)];
    const server = await inProcess({ tlsCertFile, tlsKeyFile, ...options });
    const renew = (next) => {
      writeFileSync(tlsCertFile, next.cert);
      writeFileSync(tlsKeyFile, next.key);
      server.reload();
    };
    return { ...server, renew };
  }

  test("a certificate that clients would reject does not replace one that they accept", async () => {
    const root = authority();
    const { ca: issuer, issue, redate, selfSigned, root: intermediate } = authority(root);
    const chained = (own, above = issuer) => ({ ...own, cert: own.cert + above });
    const { address, renew } = await serverWith(chained(issue("server")));
    for (const [next, cause] of [
      [chained(issue("other", "DNS:other.example")), 'does not cover "localhost"'],
      [chained(redate(issue("server"), 2001, 2002)), "expired at 2002-01-01"],
      [chained(redate(issue("server"), 2091, 2092)), "not valid until 2091-01-01"],
      [chained(issue("server"), root.redate(intermediate, 2001, 2002).cert), "authority .* expired"],
      [chained(issue("server", undefined, "-addext", "extendedKeyUsage=clientAuth")), "not for servers"],
      [selfSigned("localhost", "DNS:localhost,IP:127.0.0.1"), "self-signed"],
      [issue("server"), "lacks the intermediate"],
    ]) {
      expect(() => renew(next)).toThrow(new RegExp(cause));
      await caller(address, { tls: { ca: root.ca } }).begin();
    }
  });

  test.each([
    ["advertised.example", { advertise: "advertised.example:7420" }],
    ["127.0.0.1", { listen: "127.0.0.1:0" }],
  ])("the server's own name, %s, may not be dropped", async (own, options) => {
    const { issue } = authority();
    const names = ["DNS:advertised.example", "IP:127.0.0.1", "DNS:other.example"];
    const { renew } = await serverWith(issue("server", names.join()), options);
    const next = issue("server", names.filter((name) => !name.endsWith(own)).join());
    expect(() => renew(next)).toThrow(`cover "${own}",`);
  });

  test("no caller can hold up a renewal by the name that it dials, and a dropped name is logged", async () => {
    const { ca, issue } = authority();
    const lines = [];
    const logger = pino({}, { write: (line) => void lines.push(JSON.parse(line)) });
    const { address, renew } = await serverWith(issue("server", "DNS:*.old.example,IP:127.0.0.1"), { logger });
    const dial = () => caller(address, { tls: { ca, serverName: "any.old.example" } }).begin();
    await dial();
    renew(issue("server", "IP:127.0.0.1"));
    await expect(dial()).rejects.toThrow("altnames");
    expect(lines.filter(({ names }) => names)).toMatchObject([{ level: 40, names: ["*.old.example"] }]);
  });

  test("a certificate for another server is refused, but one that narrows a wildcard is not", async () => {
    const { issue } = authority();
    const { renew } = await serverWith(issue("server", "DNS:*.shop.example"));
    expect(() => renew(issue("server", "DNS:other.example"))).toThrow('does not cover "*.shop.example"');
    renew(issue("server", "DNS:unanim.shop.example"));
  });

  test("a client whose certificate has expired is told so, and is served where none is needed", async () => {
    const { ca, caFile, issue, redate } = authority();
    const tls = { ...redate(issue("app"), 2001, 2002), ca };
    const mutual = await serverWith(issue("server"), { tlsClientCaFile: caFile });
    const cause = /this client's certificate "CN=app" expired at 2002-01-01/;
    await expect(clientOf(mutual.address, { tls, onError: () => undefined }).status()).rejects.toThrow(cause);
    const flags = ["--tls-ca", caFile, "--client-cert", tls.certFile, "--client-key", tls.keyFile];
    expect((await unanim(["status", "--address", mutual.address, ...flags])).stderr).toMatch(cause);
    await caller((await serverWith(issue("server"))).address, { tls }).begin();
  });

  test("a redial builds no new TLS context, unless the certificates have changed", async () => {
    const [first, second] = [authority(), authority()];
    const { address, renew } = await serverWith(first.issue("server"));
    const createSsl = jest.spyOn(credentials, "createSsl");
    onTestEnd(() => createSsl.mockRestore());
    const dial = ({ ca }) => caller(address, { tls: () => ({ ca: Buffer.from(ca) }) }).begin();
    await dial(first);
    await dial(first);
    expect(createSsl).toHaveBeenCalledTimes(1);
    renew(second.issue("server"));
    await dial(second);
    await expect(dial(first)).rejects.toThrow("UNAVAILABLE");
  });

  test("client authorities that admit nobody do not replace ones that do", async () => {
    const { ca, root, issue, redate } = authority();
    const tlsClientCaFile = fileWith(ca);
    const { address, reload } = await serverWith(issue("server"), { tlsClientCaFile });
    const expired = redate(root, 2001, 2002).cert;
    for (const [next, cause] of [
      [expired, "no authority in it is valid"],
      [issue("app").cert, "no root certificate"],
    ]) {
      writeFileSync(tlsClientCaFile, next);
      expect(reload).toThrow(cause);
      await caller(address, { tls: { ca, ...issue("app") } }).begin();
    }
  });

  test("no bad file holds up a revocation in another", async () => {
    const [kept, withdrawn] = [authority(), authority()];
    const [credentialsFile, tlsClientCaFile] = [fileWith(OPS + APP), fileWith(kept.ca + withdrawn.ca)];
    const { address, renew, reload } = await serverWith(kept.issue("server"), { credentialsFile, tlsClientCaFile });
    const as = (name, { issue }) => caller(address, { tls: { ...issue(name), ca: kept.ca }, token: tokenOf(name) });
    const participant = await as("app", kept).attach("orders");

    writeFileSync(credentialsFile, OPS);
    const partly = (what) =>
      expect.objectContaining({ isPartial: true, message: expect.stringContaining(`only the new ${what} took`) });
    expect(() => renew({ cert: "", key: "" })).toThrow(partly("credentials"));
    expect((await participant.ended).details).toContain("credentials have changed");
    await as("ops", withdrawn).call("GetStatus");

    writeFileSync(credentialsFile, "");
    writeFileSync(tlsClientCaFile, kept.ca);
    expect(reload).toThrow(partly("client authorities"));
    await expect(as("ops", withdrawn).call("GetStatus")).rejects.toThrow("UNAVAILABLE");
    await as("ops", kept).call("GetStatus");
    expect(reload).toThrow(expect.objectContaining({ isPartial: false }));
  });

  test("a server starts on an expired certificate, says so, and can be given a new one", async () => {
    const { ca, issue, redate } = authority();
    const valid = issue("server");
    const { certFile, keyFile } = redate(valid, 2001, 2002);
    const server = await serve(["--tls-cert", certFile, "--tls-key", keyFile]);
    expect(server.logged("TLS handshakes will fail until this file is renewed")).toMatchObject([
      { file: certFile, problem: expect.stringContaining("expired at 2002") },
    ]);
    writeFileSync(certFile, valid.cert);
    server.signal("SIGHUP");
    await until(() => server.logged("certificates and credentials reloaded")[0]);
    await caller(server.address, { tls: { ca } }).begin();
  });

  test("a certificate whose name was split for want of quotes is told so", async () => {
    const { ca, caFile, issue } = authority();
    const credentialsFile = fileWith("night client cert:night shift\n");
    const { address } = await serverWith(issue("server"), { credentialsFile, tlsClientCaFile: caFile });
    await expect(caller(address, { tls: { ca, ...issue("night shift") } }).begin()).rejects.toThrow("double quotes");
  });
});
