import { openPostgresStore } from "../../../src/log/postgres/open";
import { PostgresPlace } from "../../../src/log/postgres/place";
import { usePostgres } from "../../support/databases";
import { describeStoreContract } from "../store-contract";

const postgres = usePostgres();
let logCount = 0;

describeStoreContract("PostgreSQL", async () => {
  const place = new PostgresPlace(postgres.server.url(), `log${++logCount}`);
  return () => openPostgresStore(place, "create");
});
