import { writeFileSync } from "node:fs";
import { failoverService } from "../../../src/replication/wire";
import { callOnce } from "../../../src/rpc/channel";
import { caller } from "../../support/caller";
import { authority, describeWithOpenssl, fileWith } from "../../support/certificates";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess, serve } from "../../support/coordinator";
import { get, scrape } from "../../support/http";
import { eventually } from "../../support/until";
import { credentials, credentialsFile, tokenOf } from "./people";

describeWithOpenssl("replication", () => {
  test("runs over mutual TLS, shows in the metrics, and hands a TLS client over", async () => {
    const { ca, caFile, issue } = authority();
    const [own, replica, ops, app] = ["server", "standby", "ops", "app"].map((name) => issue(name));
    const showing = ({ cert, key }) => ({ tls: { ca, cert, key } });
    const options = {
      tlsCertFile: own.certFile,
      tlsKeyFile: own.keyFile,
      tlsClientCaFile: caFile,
      credentialsFile: credentialsFile("cert"),
      peer: showing(replica),
      http: "127.0.0.1:0",
    };
    const primary = await inProcess(options);
    const standby = await inProcess({ ...options, standbyOf: primary.address });
    const level = { unanim_standby_connected: 1, unanim_standby_promotable: 1, unanim_standby_lag_batches: 0 };
    for (const { httpUrl } of [standby, primary]) {
      await eventually(async () => expect(await scrape(httpUrl, showing(ops).tls)).toMatchObject(level));
    }
    const readiness = () =>
      Promise.all([primary, standby].map(async ({ httpUrl }) => (await get(`${httpUrl}/readyz`, { ca })).status));
    expect(await readiness()).toEqual([200, 503]);

    const client = clientOf(primary.address, showing(app));
    const orders = await memoryParticipant(client, "orders");
    await client.transaction(() => orders.branch((values) => values.push("before")));
    await callOnce(primary.address, showing(ops), failoverService.Migrate, {}, 30_000);
    await client.transaction(() => orders.branch((values) => values.push("after")));
    expect(orders.store.committed).toEqual(["before", "after"]);
    expect(await readiness()).toEqual([503, 200]);
  });

  test("needs a replica's token, which the standby reads anew from its file, and ends when that is revoked", async () => {
    const { ca, caFile, issue } = authority();
    const own = issue("server");
    const users = fileWith(credentials());
    const primary = await inProcess({ tlsCertFile: own.certFile, tlsKeyFile: own.keyFile, credentialsFile: users });
    const tokenFile = fileWith(tokenOf("ops"));
    const standby = await serve(["--standby-of", primary.address, "--tls-ca", caFile, "--token-file", tokenFile]);
    const atStandby = caller(standby.address);
    const reaches = (expected) =>
      eventually(async () => expect(await atStandby.call("GetStatus")).toMatchObject(expected));
    await reaches({ notServingReason: expect.stringContaining("needs the role replica"), logId: "" });

    writeFileSync(tokenFile, tokenOf("standby"));
    const { logId } = await caller(primary.address, { tls: { ca }, token: tokenOf("ops") }).call("GetStatus");
    await reaches({ logId, replication: { connected: true, promotable: true } });

    writeFileSync(users, credentials("token", { ops: ["admin"] }));
    primary.reload();
    await reaches({
      notServingReason: expect.stringContaining("does not know the token"),
      replication: { connected: false },
    });
    expect(standby.lines.join("\n")).not.toContain("s3cret");
  });
});
