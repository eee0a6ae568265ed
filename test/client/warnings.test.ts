import { UnanimError } from "../../src/index";
import { onTestEnd } from "../support/cleanup";
import { clientOf, memoryParticipant, memoryResource } from "../support/client";
import { inProcess } from "../support/coordinator";

const EXPECTED = ["orders: turn fsync on", "orders: add a replica", "stock: turn fsync on", "stock: add a replica"];

/** Attaches one resource twice, and another that has the same warnings. */
async function attachRiskyResources(options) {
  const emitWarning = jest.spyOn(process, "emitWarning").mockImplementation(() => undefined);
  onTestEnd(() => emitWarning.mockRestore());
  const client = clientOf((await inProcess()).address, options);
  const open = async () => ({ warnings: ["turn fsync on", "add a replica"] });
  for (const name of ["orders", "orders", "stock"])
    await memoryParticipant(client, name, Object.assign(memoryResource(), { open }));
  return { errors: client.errors, emitted: emitWarning.mock.calls };
}

test("each warning of a resource goes to onError once", async () => {
  const { errors, emitted } = await attachRiskyResources({});
  expect(errors).toMatchObject(EXPECTED.map((message) => ({ code: "WARNING", message })));
  expect(errors[0]).toBeInstanceOf(UnanimError);
  expect(emitted).toEqual([]);
});

test("without onError, each is a process warning", async () => {
  const { emitted } = await attachRiskyResources({ onError: undefined });
  expect(emitted).toEqual(EXPECTED.map((message) => [message, "UnanimWarning"]));
});
