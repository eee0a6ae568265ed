import { eq, sql } from "drizzle-orm";
import { int, mysqlTable } from "drizzle-orm/mysql-core";
import { drizzle as drizzleMysql } from "drizzle-orm/mysql2";
import { drizzle as drizzlePostgres } from "drizzle-orm/node-postgres";
import { integer, pgTable } from "drizzle-orm/pg-core";
import createKnex from "knex";
import { describeEach, POSTGRES } from "./products";

const BUILDERS = {
  postgres: {
    drizzle: drizzlePostgres,
    accounts: pgTable("accounts", { id: integer(), balance: integer() }),
    knex: createKnex({ client: "pg" }),
  },
  mysql: {
    drizzle: drizzleMysql,
    accounts: mysqlTable("accounts", { id: int(), balance: int() }),
    knex: createKnex({ client: "mysql2" }),
  },
};

describeEach((product, newBank) => {
  const { drizzle, accounts, knex } = product === POSTGRES ? BUILDERS.postgres : BUILDERS.mysql;
  const recipes = {
    Drizzle: {
      deposit: (db) =>
        drizzle(db)
          .update(accounts)
          .set({ balance: sql`${accounts.balance} + ${5}` })
          .where(eq(accounts.id, 1)),
      read: (db) => drizzle(db).select().from(accounts).where(eq(accounts.id, 1)),
      nest: (db) => drizzle(db).transaction(async () => undefined),
    },
    Knex: {
      deposit: (db) => knex("accounts").connection(db).where({ id: 1 }).increment("balance", 5),
      read: (db) => knex("accounts").connection(db).where({ id: 1 }),
      nest: (db) => knex.transaction(async () => undefined, { connection: db }),
    },
  };

  describe.each(Object.entries(recipes))("%s", (_, { deposit, read, nest }) => {
    test("works inside the branch, and not after it", async () => {
      const bank = await newBank();
      const { resource, begin } = await bank.resource();
      const { id, db, prepare } = await begin();
      await deposit(db);
      expect(await read(db)).toEqual([{ id: 1, balance: 105 }]);
      const { receipt } = await prepare();
      expect(await bank.balances()).toEqual([100, 100]);
      await resource.commit(id, receipt);
      await expect(deposit(db)).rejects.toThrow();
      expect(await bank.balances()).toEqual([105, 100]);
    });

    test("its own transaction() commits nothing, and makes the branch vote no", async () => {
      const bank = await newBank();
      const { resource, begin } = await bank.resource();
      const { id, db, prepare } = await begin();
      await deposit(db);
      await expect(nest(db)).rejects.toThrow();
      await expect(prepare()).rejects.toThrow("BEGIN is not allowed in a branch");
      await resource.rollback(id);
      expect(await bank.balances()).toEqual([100, 100]);
    });
  });
});
