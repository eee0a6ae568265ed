import { createPool } from "mysql2/promise";
import { Pool } from "pg";
import { startMariadb, startMysql } from "../../scripts/rig/mysql";
import { startPostgres } from "../../scripts/rig/postgres";
import { onTestEnd } from "../support/cleanup";
import { proxyTo } from "../support/databases";
import { MARIADB, openResource, POSTGRES } from "./products";

/** A server of the test's own, with a bank in it, and an address for it that the test can move. */
export async function movableBank(product, settings = {}) {
  const start = product === POSTGRES ? startPostgres : product === MARIADB ? startMariadb : startMysql;
  const own = (server) => (onTestEnd(() => server.destroy()), server);
  const primary = own(await start({ fast: true, settings }));
  const config = await primary.createDatabase("bank");
  await primary.query(product.schema, "bank");
  const address = await proxyTo(primary.port);
  const pool = (overrides = {}) => {
    const all = { ...config, port: address.port, ...overrides };
    const made = product === POSTGRES ? new Pool(all).on("error", () => undefined) : createPool(all);
    onTestEnd(() => void made.end().catch(() => undefined));
    return made;
  };
  return {
    primary,
    address,
    own,
    pool,
    resource: (options = {}, overrides = {}) => openResource(product, pool(overrides), options),
    balances: async (server) =>
      (await server.query("SELECT balance FROM accounts ORDER BY id", "bank")).map((row) => row.balance),
    /** The primary dies, and the address moves to its promoted replica. */
    async failOver(from, to) {
      await from.kill();
      await to.start();
      await to.promote();
      address.retarget(to.port);
    },
  };
}

/** How an attempt ends once it no longer ends by a lost connection: "done", or the error's message. */
export async function verdictOf(attempt) {
  for (let tries = 1; ; tries++) {
    try {
      await attempt();
      return "done";
    } catch (error) {
      if (error.name === "HeuristicError") return `heuristic: ${error.message}`;
      if (error.name === "UnanimError" || tries === 10) return error.message;
    }
  }
}
