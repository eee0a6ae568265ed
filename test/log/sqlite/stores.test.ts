import { openSqliteStore } from "../../../src/log/sqlite/sqlite-store";
import { temporaryDirectory } from "../../support/cleanup";
import { MemoryDisk } from "../../support/memory-store";
import { describeStoreContract } from "../store-contract";

describeStoreContract("memory", async () => {
  const disk = new MemoryDisk();
  return async () => disk.open();
});

describeStoreContract("SQLite", async () => {
  const directory = temporaryDirectory();
  return () => openSqliteStore(directory);
});
