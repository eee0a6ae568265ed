// A service that updates a row, sends one more statement, and stops itself before it can read the answer.
import { createPool } from "mysql2/promise";
import { Pool } from "pg";
import { mysql } from "../../src/adapters/mysql";
import { postgres } from "../../src/adapters/postgres";
import { connect } from "../../src/index";

const { coordinator, url, transactionId, statements } = JSON.parse(process.env.PLAN as string);

async function main() {
  const resource: any = url.startsWith("mysql")
    ? mysql(createPool(url))
    : postgres(new Pool({ connectionString: url }));
  const participant = await connect(coordinator).participant("bank", resource);
  await participant.branch(transactionId, async (db: any) => {
    await db.query(statements[0]);
    const answer = statements[1] ? db.query(statements[1]) : new Promise(() => undefined);
    setImmediate(() => process.stdout.write("stopping\n", () => process.kill(process.pid, "SIGSTOP")));
    await answer;
  });
}

void main();
