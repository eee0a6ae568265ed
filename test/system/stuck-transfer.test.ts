import { freePort } from "../../scripts/rig/ports";
import { postgres } from "../../src/adapters/postgres/index";
import { describeWithBrowser } from "../support/browser";
import { authority, describeWithOpenssl, fileWith } from "../support/certificates";
import { clientOf } from "../support/client";
import { serve, unanim } from "../support/coordinator";
import { usePostgres } from "../support/databases";
import { scrape } from "../support/http";
import { eventually } from "../support/until";

const TOKEN = "console-token-0123456789";
const CREDENTIALS = `
north  client  cert:north  north
south  client  cert:south  south
ops    admin   cert:ops
ops    admin   token:${TOKEN}
`;

describeWithOpenssl("over mutual TLS with scoped credentials", () => {
  const pg = usePostgres();

  describeWithBrowser("a transfer whose participant has stopped", (open) => {
    test("is found by the command line, in the metrics and in the console, and clears when it returns", async () => {
      const { ca, caFile, issue } = authority();
      const [own, ops] = [issue("coordinator"), issue("ops")];
      const http = `127.0.0.1:${await freePort()}`;
      const { address } = await serve(["--http", http], {
        UNANIM_TLS_CERT: own.certFile,
        UNANIM_TLS_KEY: own.keyFile,
        UNANIM_TLS_CLIENT_CA: caFile,
        UNANIM_CREDENTIALS: fileWith(CREDENTIALS),
      });
      const asOperator = {
        UNANIM_ADDRESS: address,
        UNANIM_TLS_CA: caFile,
        UNANIM_CLIENT_CERT: ops.certFile,
        UNANIM_CLIENT_KEY: ops.keyFile,
      };
      const command = async (...args) => (await unanim([...args, "--json"], asOperator)).json;
      const metrics = () => scrape(`https://${http}`, { ca, cert: ops.cert, key: ops.key });

      const schema = "CREATE TABLE account AS SELECT 100 AS balance";
      const databases = { north: await pg.database(schema), south: await pg.database(schema) };
      const startService = async (name) => {
        const { cert, key } = issue(name);
        const client = clientOf(address, { tls: { ca, cert, key } });
        const participant = await client.participant(name, postgres(databases[name].pool()));
        const add = (id, amount) =>
          participant.branch(id, (db) => db.query("UPDATE account SET balance = balance + $1", [amount]));
        return { client, add };
      };
      const balances = () =>
        Promise.all(Object.values(databases).map(async ({ query }) => (await query("TABLE account"))[0].balance));

      const [north, south] = [await startService("north"), await startService("south")];
      const transfer = await north.client.begin({ label: "rent", timeoutMs: 300_000 });
      await north.add(transfer.id, -30);
      await south.add(transfer.id, 30);
      await south.client.close();
      await eventually(async () => expect(await metrics()).toMatchObject({ unanim_participants: 1 }));
      await transfer.commit({ applyWaitMs: 0 });
      await eventually(async () => expect(await balances()).toEqual([70, 100]));
      await expect(databases.south.query("SELECT FROM account FOR UPDATE NOWAIT")).rejects.toThrow(
        "could not obtain lock",
      );

      const [branchId] = await databases.south.prepared();
      const [shown, listed] = await Promise.all([command("tx", "show", branchId), command("tx", "list", "--stuck")]);
      expect(shown).toMatchObject({
        id: transfer.id,
        label: "rent",
        initiator: "north",
        outcome: "committed",
        diagnosis: expect.stringContaining('no participant of "south"'),
      });
      expect(listed.transactions).toMatchObject([{ id: transfer.id }]);
      expect(await metrics()).toMatchObject({
        unanim_in_doubt_transactions: 1,
        unanim_stuck_transactions: 1,
        unanim_unserved_resources: 1,
      });
      const page = await open(`https://${http}`, {
        ignoreHTTPSErrors: true,
        httpCredentials: { username: "ops", password: TOKEN },
      });
      await eventually(async () => expect(await page.innerText("#stuck")).toContain(branchId));

      await expect(north.client.participant("south", postgres(databases.south.pool()))).rejects.toMatchObject({
        code: "PERMISSION_DENIED",
      });
      await startService("south");
      await eventually(async () => expect(await page.innerText("#verdict")).toContain("Nothing is stuck"));
      await eventually(async () => expect(await metrics()).toMatchObject({ unanim_in_doubt_transactions: 0 }));
      expect(await command("tx", "list")).toEqual({ transactions: [], next: "" });
      expect([await balances(), await databases.south.prepared()]).toEqual([[70, 130], []]);
    });
  });
});
