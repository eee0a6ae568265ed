import { execFileSync } from "node:child_process";
import { caller } from "../../support/caller";
import { clientOf, memoryParticipant, memoryResource } from "../../support/client";
import { inProcess, serve, unanim } from "../../support/coordinator";
import { eventually } from "../../support/until";

async function stage(start: () => Promise<any> = inProcess) {
  const server = await start();
  const run = (...args) => unanim([...args, "--address", server.address]);
  const app = caller(server.address);
  return { server, run, app, show: (id) => app.call("ShowTransaction", { id }) };
}

test("a commit whose participant has left is listed, explained and cleared by the next participant", async () => {
  const { run, app, show } = await stage();
  const [orders, stock] = [await app.attach("orders"), await app.attach("stock")];
  await app.begin("idle");
  const { id, branchIds } = await app.decide([orders, stock], "checkout");
  await orders.answer(branchIds[0]);
  await stock.leave();

  const [list, shown, participants] = await Promise.all([
    run("tx", "list", "--stuck"),
    run("tx", "show", ` '${branchIds[1]}'`),
    run("participants", "--json"),
  ]);
  expect(list.stdout).toMatch(new RegExp(`^${id} +committing +yes +\\d+m?s +stock +checkout$`, "m"));
  expect(list.stdout).not.toContain("idle");
  expect(shown.stdout).toMatch(/^orders +committed +yes +1 +orders-1/m);
  expect(shown.stdout).toContain('no participant of "stock" is attached');
  expect(participants.json).toMatchObject({
    participants: [{ resource: "orders", id: "orders-1", identity: "anonymous", working: 0, finishing: 0 }],
    unserved: [{ resource: "stock", owedCommits: 1 }],
  });

  await (await app.attach("stock", "stock-2")).answer(branchIds[1]);
  expect(await show(id)).toMatchObject({ state: "committed", stuck: false, branches: [] });
});

test("a commit that waits for its own database says why the attached participants will not do", async () => {
  const { server, show } = await stage();
  const client = clientOf(server.address);
  const named = Object.assign(memoryResource(), { open: async () => ({ databaseId: "db-1" }) });
  const stock = await memoryParticipant(client, "stock", named);
  await memoryParticipant(client, "stock");
  const transaction = await client.begin();
  await stock.branch(transaction.id, (rows: any) => rows.push(1));
  await stock.close();
  await transaction.commit({ applyWaitMs: 0 });
  expect((await show(transaction.id)).diagnosis).toMatch(/of "stock" can apply that: none names .* "db-1"/);
});

test("only an undecided transaction can be aborted, and its initiator learns who did it", async () => {
  const { run, app } = await stage();
  const orders = await app.attach("orders");
  const decided = await app.decide([orders]);
  const id = await app.begin();
  const branchId = await orders.prepare(id);

  const [aborted, refused] = await Promise.all([
    run("tx", "abort", branchId, "--reason", "in the way", "--json"),
    run("tx", "abort", decided.id),
  ]);
  expect(aborted.json).toEqual({ transactionId: id, outcome: "aborted", branchIds: [branchId] });
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining("is committed; only an undecided") });
  await eventually(() => expect(orders.commands.at(-1)).toMatchObject({ action: "ACTION_ROLLBACK", branchId }));
  expect(await app.call("GetOutcome", { id })).toMatchObject({
    abort: { reason: 'the operator "anonymous" aborted it: in the way' },
  });
});

test("a failing commit shows its attempts and its last error, which cannot steer a terminal", async () => {
  const { run, app } = await stage();
  const orders = await app.attach("orders");
  const { id, branchIds } = await app.decide([orders], "a\x1b[2Jb");
  await orders.answer(branchIds[0], "FAILED", "disk\nfull\u202e");
  await eventually(() => expect(orders.commands.length).toBeGreaterThan(2));

  const [text, json] = await Promise.all([run("tx", "show", id), run("tx", "show", id, "--json")]);
  expect(text.stdout).toContain("a\\u001b[2Jb");
  expect(text.stdout.replaceAll("\n", "")).not.toMatch(/[\p{Cc}\u202e]/u);
  expect(text.stdout).toContain(`unanim tx retry ${id}`);
  expect(json.json).toMatchObject({ label: "a\x1b[2Jb", stuck: true, outcome: "committed" });
  expect(json.json.branches[0].attempts).toBeGreaterThan(1);
  expect(json.json.branches[0].lastError).toMatch(/^disk\nfull\u202e$|^no answer within/);
});

test("abandon, dismiss and resolve survive a kill straight after their reply, and are logged", async () => {
  const { server, run, app } = await stage(serve);
  const [orders, stock] = [await app.attach("orders"), await app.attach("stock")];
  const gone = await app.decide([stock]);
  const byHand = await app.decide([orders]);
  await orders.answer(byHand.branchIds[0], "HEURISTIC", "it was rolled back");
  const foreign = await app.reportForeign("orders");
  const { transactions } = await app.call("ListTransactions", { states: ["heuristic", "unknown"] });
  expect(transactions.map(({ id, state, stuck }) => [id, state, stuck])).toEqual(
    expect.arrayContaining([
      [byHand.id, "heuristic", true],
      [foreign.id, "unknown", true],
    ]),
  );

  const replies = await Promise.all([
    run("tx", "abandon", gone.id, "--resource", "stock", "--json"),
    run("tx", "dismiss", byHand.id, "--json"),
    run("resolve", foreign.branchId, "committed", "--json"),
  ]);
  await server.kill();
  expect(replies.map(({ json }) => json.branchIds)).toEqual([gone.branchIds, byHand.branchIds, [foreign.branchId]]);
  expect(server.logged("admin action")).toEqual(
    expect.arrayContaining([
      expect.objectContaining({ action: "abandon", by: "anonymous", id: gone.id, resource: "stock" }),
      expect.objectContaining({ action: "dismiss", by: "anonymous", id: byHand.id }),
      expect.objectContaining({ action: "resolve", by: "anonymous", id: foreign.branchId, outcome: "committed" }),
    ]),
  );

  await server.start();
  const again = caller(server.address);
  expect((await again.call("ListTransactions")).transactions).toMatchObject([
    { id: gone.id, recovered: true, stuck: false, branches: [{ state: "abandoned" }] },
  ]);
  expect(await again.call("GetOutcome", { id: foreign.id })).toMatchObject({ outcome: "OUTCOME_COMMITTED" });

  const returned = await again.attach("stock");
  expect((await run("tx", "retry", gone.id)).stdout).toContain(gone.branchIds[0]);
  await eventually(() => expect(returned.commands[1]).toMatchObject({ action: "ACTION_COMMIT" }));
});

test("no change is reported while the log cannot be written", async () => {
  const { run, app, show } = await stage();
  const { id } = await app.decide([await app.attach("stock")]);
  const foreign = await app.reportForeign("orders");
  expect((await run("freeze")).code).toBe(0);

  const answered = [];
  const replies = [
    app.call("ResolveTransaction", { id: foreign.id, outcome: "committed" }),
    app.call("AbandonResource", { id, resource: "stock" }),
  ].map((reply) => reply.then(({ outcome }) => answered.push(outcome)));
  await eventually(async () => expect((await show(id)).branches).toMatchObject([{ state: "abandoned" }]));
  const { transactions } = await app.call("ListTransactions", { states: ["unknown"] });
  expect([answered, transactions]).toMatchObject([[], [{ id: foreign.id, outcome: "unknown" }]]);

  await run("unfreeze");
  await Promise.all(replies);
  expect(answered).toEqual(["committed", "committed"]);
});

test("resolve settles only an unknown transaction, and only once", async () => {
  const { app } = await stage();
  const resolve = (id, outcome) => app.call("ResolveTransaction", { id, outcome });
  const { id } = await app.reportForeign("orders");
  await expect(resolve(id, "")).rejects.toThrow("must be committed or aborted");
  await expect(resolve(await app.begin(), "committed")).rejects.toThrow("is pending");
  await resolve(id, "aborted");
  expect(await resolve(id, "aborted")).toMatchObject({ outcome: "aborted" });
  await expect(resolve(id, "committed")).rejects.toThrow("final");
  expect((await app.call("ListTransactions", { states: ["unknown"] })).transactions).toEqual([]);
});

test("exit codes tell bad usage, a missing branch and an absent server apart", async () => {
  const { server, run, app } = await stage();
  const { id } = await app.decide([await app.attach("orders")]);
  const results = await Promise.all([
    run("tx", "show", "nonsense"),
    run("tx", "list", "--older-than", "5"),
    run("resolve", id, "commit"),
    run("tx", "abandon", id, "--resource", "stock"),
  ]);
  await server.stop();
  expect([...results, await run("tx", "list")].map(({ code }) => code)).toEqual([2, 2, 2, 4, 3]);
});

test("a suggested command keeps an awkward resource name one word for the shell", async () => {
  const { app, show } = await stage();
  const resource = `it's "$(echo no)" ünï`;
  const participant = await app.attach(resource);
  const { id } = await app.decide([participant]);
  await participant.leave();
  const { command } = (await show(id)).remedies.at(-1);
  const words = execFileSync("sh", ["-c", command.replace(/^unanim/, "printf '%s\\n'")], { encoding: "utf8" });
  expect(words.trimEnd().split("\n")).toEqual(["tx", "abandon", id, `--resource=${resource}`]);
});
