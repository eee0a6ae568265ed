import { status } from "@grpc/grpc-js";
import fc from "fast-check";
import pino from "pino";
import { Coordinator } from "../../../src/coordinator/coordinator";
import { ServingState } from "../../../src/coordinator/serving-state";
import { resolveLimits } from "../../../src/limits";
import { epochKeyNote } from "../../../src/log/format/epoch-key";
import { openOwnedLog } from "../../../src/log/transaction-logger";
import { IdCipher } from "../../../src/protocol/ids/cipher";
import { formatTransactionId } from "../../../src/protocol/ids/format";
import type { CallStatus } from "../../../src/rpc/call-status";
import { coordinatorService } from "../../../src/rpc/definitions";
import type { Operation, Result__Output } from "../../../src/rpc/messages";
import { Exchange } from "../../../src/server/grpc/exchange";
import { SessionTable } from "../../../src/server/grpc/session-table";
import { ANYONE } from "../../../src/server/security/identity";
import { describeServer } from "../../../src/server/status";
import { Process } from "../../simulation/world/process";
import { World } from "../../simulation/world/world";
import { MemoryDisk } from "../../support/memory-store";

const { requestSerialize, responseDeserialize } = coordinatorService.Exchange;
const LONGEST_WAIT_MS = 2000;
const limits = resolveLimits({ maxBranches: 3, maxTimeoutMs: LONGEST_WAIT_MS, maxHeuristics: 2, maxParticipants: 4 });
const logger = pino({ enabled: false });
const CLEAR_CODES = [status.INVALID_ARGUMENT, status.FAILED_PRECONDITION, status.RESOURCE_EXHAUSTED];

/** The real Exchange, coordinator and logger, on a virtual clock and disk. */
async function startServer() {
  const world = new World(1);
  const runtime = new Process(world, "server");
  const disk = new MemoryDisk();
  const open = () =>
    Coordinator.open((types) => openOwnedLog(disk.open(), { types, runtime, withEpoch: { keyed: true } }), {
      limits,
      runtime,
      logger,
      observer: {},
    });
  const servingState = new ServingState();
  const coordinator = await open();
  coordinator.onFailure((error) => world.fail(error));
  servingState.serve(coordinator);

  const sessions = new SessionTable<any>(limits, runtime);
  const connect = () => {
    const stream = {
      results: [] as Result__Output[],
      sent: [] as Operation[],
      callStatus: undefined as CallStatus | undefined,
    };
    const exchange = new Exchange(
      { servingState, limits, runtime, sessions, status: () => describeServer(servingState, "server") },
      ANYONE,
      {
        send: (message) => stream.results.push(...responseDeserialize(message).results) >= 0,
        close: (callStatus) => (stream.callStatus = callStatus),
      },
    );
    const encode = (operations: Operation[]) =>
      requestSerialize({
        operations: operations.map((operation) => ({ ...operation, id: stream.sent.push(operation) })),
      });
    return Object.assign(stream, { exchange, encode, isGarbled: false });
  };
  const { identity: logId, epoch, notes } = coordinator.log;
  const numbers = new IdCipher(notes.get(epochKeyNote(epoch.id))!, 10).encrypt(1, 9);
  const idOf = (nth: number) => formatTransactionId({ logId, epochId: epoch.id, sequence: numbers[nth - 1] });
  return { world, open, connect, idOf };
}

// Most fields are right, so that sequences reach the later states. "@2" stands for the second id that is handed out.
const mostly = <T>(usual: fc.Arbitrary<T>, odd: fc.Arbitrary<T>) =>
  fc.oneof({ weight: 12, arbitrary: usual }, { weight: 1, arbitrary: odd });
const junk = fc.oneof(fc.string({ unit: "binary" }), fc.constantFrom("", "__proto__", "x".repeat(2000), "\ud800"));
const text = mostly(fc.constant("text"), junk);
const oneOf = (...numbers: number[]) => mostly(fc.constantFrom(...numbers), fc.integer());
const milliseconds = mostly(fc.constantFrom(0, 100, LONGEST_WAIT_MS), fc.constantFrom(1, 2 ** 31, 2 ** 32 - 1));
const transactionId = mostly(
  fc.constantFrom("@2", "@2", "@3"),
  fc.oneof(junk, fc.constantFrom("@9", "otherlog00-1aaaaaa-1")),
);
const resource = mostly(fc.constant("orders"), fc.oneof(junk, fc.constant("stock")));
const branchId = mostly(
  fc.tuple(transactionId, mostly(fc.nat(1), fc.nat(9))).map(([id, unique]) => `un.${id}.orders.${unique}`),
  junk,
);
const participantId = mostly(fc.constantFrom("p0", "p1"), junk);
const attachment = fc.record({ resource, participantId, databaseId: mostly(fc.constant("db"), junk) });
const often = (weight: number, fields: Record<string, fc.Arbitrary<unknown>>) => ({
  weight,
  arbitrary: fc.record(fields),
});
const operation = fc.oneof(
  often(1, { begin: fc.record({ timeoutMs: milliseconds, label: text }) }),
  often(5, { register: fc.record({ branchId, resource, participantId }) }),
  often(6, { vote: fc.record({ branchId, resource, vote: oneOf(1, 1, 1, 1, 2, 3), receipt: text, reason: text }) }),
  often(2, { commit: fc.record({ transactionId, applyWaitMs: milliseconds }) }),
  often(1, { rollback: fc.record({ transactionId, reason: text }) }),
  often(4, {
    acknowledge: fc.record({ branchId, resource, action: oneOf(3, 3, 4), completion: oneOf(1, 2, 3), detail: text }),
  }),
  often(2, {
    getOutcome: fc.record({ id: fc.oneof(transactionId, branchId), resource: fc.oneof(resource, fc.constant("")) }),
  }),
  often(1, { attach: attachment }),
  often(1, { detach: attachment }),
  { weight: 1, arbitrary: fc.constantFrom({ getStatus: {} }, {}) },
);
const step = fc.record({
  stream: fc.nat(1),
  operations: fc.array(operation, { maxLength: 5 }),
  damage: mostly<{ at: number; dropped: number; added: Uint8Array } | undefined>(
    fc.constant(undefined),
    fc.record({ at: fc.nat(), dropped: fc.nat(40), added: fc.uint8Array({ maxLength: 8 }) }),
  ),
  thenWaitMs: mostly(fc.constantFrom(0, 1), fc.constant(LONGEST_WAIT_MS)),
});

test("any sequence of messages gets answers or clear errors, and harms neither the server nor a bystander", async () => {
  const seen = new Set<string>();
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 1, maxLength: 30, size: "max" }), async (steps) => {
      const { world, open, connect, idOf } = await startServer();
      const withIds = (operations: object[]) =>
        JSON.parse(JSON.stringify(operations).replace(/@([1-9])/g, (_all, nth) => idOf(Number(nth))));
      const streams: ReturnType<typeof connect>[] = [];
      const connectAndSend = (operations: object[]) => {
        const stream = connect();
        streams.push(stream);
        stream.exchange.message(stream.encode(withIds(operations)));
        return stream;
      };
      const owed = { branchId: "un.@1.ledger.0", resource: "ledger", participantId: "bystander" };
      const bystander = connectAndSend([
        { attach: owed },
        { begin: {} },
        { register: owed },
        { vote: { ...owed, vote: "VOTE_YES" } },
        { commit: { transactionId: "@1" } },
      ]);
      const join = (index: number) =>
        connectAndSend([{ attach: { resource: "orders", participantId: `p${index}` } }, { begin: {} }]);
      const current = [join(0), join(1)];

      for (const { stream: index, operations, damage, thenWaitMs } of steps) {
        if (current[index].callStatus) current[index] = join(index);
        const stream = current[index];
        let message = stream.encode(withIds(operations));
        if (damage) {
          const at = damage.at % (message.length + 1);
          message = Buffer.concat([message.subarray(0, at), damage.added, message.subarray(at + damage.dropped)]);
          stream.isGarbled = true;
        }
        stream.exchange.message(message);
        await world.runFor(thenWaitMs);
      }
      await world.runFor(10_000);

      for (const { callStatus, results, sent, isGarbled } of streams) {
        const errors = [callStatus, ...results.map(({ failure }) => failure)].filter((error) => !!error);
        const unclear = errors.filter(
          ({ code, message }) =>
            !(CLEAR_CODES.includes(code) || /attached on another stream/.test(message)) ||
            !/^\P{Cc}{10,400}$/u.test(message),
        );
        expect(unclear).toEqual([]);
        if (!callStatus && !isGarbled)
          expect(results.map(({ id }) => id).sort((a, b) => a - b)).toEqual(sent.map((_, i) => i + 1));
        if (callStatus) seen.add(`ended ${status[callStatus.code]}`);
      }
      for (const { failure, outcome } of current.flatMap(({ results }) => results)) {
        if (failure) seen.add(status[failure.code]);
        if (outcome) seen.add(outcome.pendingBranches.length > 0 ? "delivering" : outcome.outcome);
      }
      expect(bystander.callStatus).toBeUndefined();
      const answer = (await open()).run((protocol) => protocol.outcome(idOf(1)));
      expect(answer).toMatchObject({ outcome: "committed", pendingBranches: [{ resource: "ledger" }] });
    }),
    { seed: 1, numRuns: 400 },
  );
  // Were the sequences too wild, they would all be refused at the door.
  const reached = ["delivering", "OUTCOME_COMMITTED", "OUTCOME_ABORTED", "OUTCOME_UNKNOWN", "FAILED_PRECONDITION"];
  expect([...seen]).toEqual(expect.arrayContaining([...reached, "INVALID_ARGUMENT", "ended INVALID_ARGUMENT"]));
});
