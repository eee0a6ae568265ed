import { writeFileSync } from "node:fs";
import { freePort } from "../../../scripts/rig/ports";
import { caller } from "../../support/caller";
import { authority, describeWithOpenssl, fileWith } from "../../support/certificates";
import { temporaryDirectory } from "../../support/cleanup";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess, serve, unanim } from "../../support/coordinator";
import { get } from "../../support/http";
import { until } from "../../support/until";
import { credentials, tokenOf } from "./people";

test("a revoked or narrowed identity loses its open streams, and the others keep theirs", async () => {
  const credentialsFile = fileWith(credentials());
  const { address, reload } = await inProcess({ credentialsFile });
  const as = (name) => caller(address, { token: tokenOf(name) });
  const [revoked, narrowed] = [await as("orders").attach("orders"), await as("app").attach("payments")];
  const kept = clientOf(address, { token: tokenOf("stock") });
  await memoryParticipant(kept, "stock");

  const people = { app: ["client", "orders"], stock: ["client", "stock"], ops: ["admin"] };
  writeFileSync(credentialsFile, credentials("token", people));
  reload();
  for (const { ended } of [revoked, narrowed]) expect((await ended).details).toContain("credentials have changed");
  expect((await as("ops").call("ListParticipants")).participants).toMatchObject([{ resource: "stock" }]);
  await expect(as("orders").begin()).rejects.toThrow("UNAUTHENTICATED");
  await kept.begin();
  expect(kept.errors).toEqual([]);
});

test("the SDK takes up a renewed token with no restart", async () => {
  const entry = (name) => `app client token:${tokenOf(name)}`;
  const credentialsFile = fileWith(entry("old"));
  const { address, reload } = await inProcess({ credentialsFile });
  let token = tokenOf("old");
  const client = clientOf(address, { token: () => token });
  const transaction = await client.begin();
  writeFileSync(credentialsFile, entry("new"));
  token = tokenOf("new");
  reload();
  await transaction.commit();
  expect(client.errors).toEqual([]);
});

describeWithOpenssl("reloading certificates", () => {
  test("withdrawing a client authority ends the connections that it vouched for; adding one ends none", async () => {
    const [servers, older, newer] = [authority(), authority(), authority()];
    const { certFile, keyFile } = servers.issue("server");
    const tlsClientCaFile = fileWith(older.ca);
    const { address, reload } = await inProcess({ tlsCertFile: certFile, tlsKeyFile: keyFile, tlsClientCaFile });
    const signedBy = ({ issue }) => caller(address, { tls: { ...issue("app"), ca: servers.ca } });
    const early = signedBy(older);
    const participant = await early.attach("orders");

    writeFileSync(tlsClientCaFile, older.ca + newer.ca);
    reload();
    expect(await signedBy(newer).call("GetStatus")).toMatchObject({ participants: 1 });
    writeFileSync(tlsClientCaFile, newer.ca);
    reload();
    await participant.ended;
    await expect(early.begin()).rejects.toThrow("UNAVAILABLE");
    await signedBy(newer).begin();
  });

  test("SIGHUP renews both ports, a bad file changes nothing, and no secret is ever printed", async () => {
    const [first, second] = [authority(), authority()];
    const [old, renewed] = [first.issue("server"), second.issue("server")];
    const oldKey = old.key;
    const users = fileWith(credentials());
    const http = `127.0.0.1:${await freePort()}`;
    const tlsFlags = ["--tls-cert", old.certFile, "--tls-key", old.keyFile];
    const server = await serve([...tlsFlags, "--credentials", users, "--http", http, "--log-level", "trace"]);
    const as = (name, { ca }) => caller(server.address, { tls: { ca }, token: tokenOf(name) });
    const hangUp = async (message) => {
      server.signal("SIGHUP");
      return until(() => server.logged(message)[0]);
    };

    writeFileSync(old.certFile, renewed.cert);
    writeFileSync(old.keyFile, renewed.key);
    writeFileSync(users, `${credentials()}\nlate token:${tokenOf("late")} admin`);
    const failure = await hangUp("reload failed; the earlier certificates and credentials stay in use");
    expect(failure.problem).toContain("line 6");
    const [id, other] = [await as("app", first).begin(), await as("app", first).begin()];

    writeFileSync(users, credentials("token", { late: ["admin"] }));
    await hangUp("certificates and credentials reloaded");
    await as("late", second).call("AbortTransaction", { id });
    await as("late", second).call("Rollback", { transactionId: other });
    await expect(as("late", first).call("GetStatus")).rejects.toThrow("unable to verify");
    await expect(as("app", second).begin()).rejects.toThrow("UNAUTHENTICATED");
    await expect(as("late", second).begin()).rejects.toThrow("PERMISSION_DENIED");
    const page = await get(`https://${http}/api/overview`, { ca: second.ca, auth: `:${tokenOf("late")}` });
    expect(page.status).toBe(200);
    await server.stop();
    expect(server.logged("admin action")).toMatchObject([
      { action: "abort", by: "late", id },
      { action: "rollback", by: "late", id: other },
    ]);
    expect(server.logged("a call was denied")).toHaveLength(2);

    const serving = ["serve", "--data", temporaryDirectory(), "--listen", "127.0.0.1:0", "--http", "off"];
    const misplaced = await Promise.all([
      unanim(serving, { UNANIM_TLS_CERT: renewed.certFile, UNANIM_TLS_KEY: renewed.key }),
      unanim(serving, { UNANIM_CREDENTIALS: `ops admin token:${tokenOf("ops")}` }),
      unanim(["status", "--address", server.address, "--token-file", tokenOf("ops")]),
    ]);
    for (const { stderr } of misplaced) expect(stderr).toContain("give the file's name, not what it holds");
    const printed = JSON.stringify([server.lines, page.body, misplaced.map(({ stdout, stderr }) => stdout + stderr)]);
    for (const secret of ["s3cret", ...[oldKey, renewed.key].map((key) => key.split("\n")[2])]) {
      expect(printed).not.toContain(secret);
    }
  });
});
