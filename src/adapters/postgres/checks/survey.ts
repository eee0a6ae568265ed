import { Pool, type PoolConfig } from "pg";
import { Control } from "../../control-pool";
import type { Settings } from "../../options";
import { leftPrepared, type Survey } from "../../survey";
import { inspect, listPrepared } from "../database";
import { PostgresDialler } from "../connection/dialler";

export async function surveyPostgres(config: PoolConfig, settings: Settings): Promise<Survey> {
  const pool = new Pool(config);
  const control = new Control(new PostgresDialler(pool, settings), settings);
  try {
    const { version, databaseId, findings } = await control.run((connection) => inspect(connection, pool, settings));
    const list = (): Promise<string[]> => control.run((connection) => listPrepared(connection, databaseId));
    const canList = databaseId !== "" && !findings.some(({ check }) => check === "primary");
    return { product: "PostgreSQL", version, findings: [...findings, ...(canList ? await leftPrepared(list) : [])] };
  } finally {
    await control.close();
    await pool.end();
  }
}
