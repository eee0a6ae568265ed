import { AsyncLocalStorage } from "node:async_hooks";
import { context, ROOT_CONTEXT, SpanStatusCode, trace } from "@opentelemetry/api";
import { onTestEnd } from "../../support/cleanup";
import { clientOf, memoryParticipant } from "../../support/client";
import { inProcess } from "../../support/coordinator";

/** The least that an application's OpenTelemetry set-up provides. */
function recordSpans() {
  const ended = [];
  const storage = new AsyncLocalStorage<any>();
  context.setGlobalContextManager({
    active: () => storage.getStore() ?? ROOT_CONTEXT,
    with: (active, action, _this, ...args) => storage.run(active, action, ...args),
    disable() {},
  } as any);
  const startSpan = (name, { attributes }) => {
    const record: any = { name, attributes, parent: (trace.getActiveSpan() as any)?.name };
    return {
      name,
      spanContext: () => ({ traceId: "1".repeat(32), spanId: "1".repeat(16) }),
      setAttribute: (key, value) => (attributes[key] = value),
      recordException: (error) => (record.exception = error.message),
      setStatus: ({ code }) => (record.status = code),
      end: () => ended.push(record),
    };
  };
  trace.setGlobalTracerProvider({ getTracer: () => ({ startSpan }) } as any);
  onTestEnd(() => [trace.disable(), context.disable()]);
  return ended;
}

test("a transaction is a span, with its branches and its commit inside it", async () => {
  const spans = recordSpans();
  const client = clientOf((await inProcess()).address);
  const orders = await memoryParticipant(client, "orders");
  const id = await client.transaction((tx) => orders.branch(() => tx.id));
  expect(spans.splice(0)).toMatchObject([
    { name: "unanim.branch", parent: "unanim.transaction", attributes: { "unanim.resource": "orders" } },
    { name: "unanim.commit", parent: "unanim.transaction" },
    { name: "unanim.transaction", parent: undefined, attributes: { "unanim.transaction.id": id } },
  ]);

  await expect(client.transaction(() => orders.branch(() => Promise.reject(new Error("no"))))).rejects.toThrow("no");
  expect(spans).toMatchObject(Array(2).fill({ status: SpanStatusCode.ERROR, exception: "no" }));
});
