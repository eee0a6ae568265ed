// A pooler in transaction or statement mode lends a session for a moment. The log's settings, prepared statements and
// advisory lock would stay behind in it, for other clients to meet.
import type { Client } from "pg";

/** Several, since other traffic can make a pool give the same session twice. */
const SAMPLES = 4;

async function sessionsOf(client: Client): Promise<number[]> {
  const sessions = new Set<number>();
  for (let sample = 0; sample < SAMPLES; sample++) {
    const { rows } = await client.query<{ pid: number }>("SELECT pg_backend_pid() AS pid");
    for (const { pid } of rows) sessions.add(pid);
  }
  return [...sessions];
}

/** No pooler tells its mode, but in session mode each client keeps one session, and no two have the same. */
export async function sharesSessions(client: Client, other: Client): Promise<boolean> {
  const [session, ...more] = await sessionsOf(client);
  if (more.length > 0) return true;
  // PostgreSQL greets a client with its session's process id, and a pooler makes one up.
  if (session === (client as Client & { processID?: number }).processID) return false;
  await other.connect();
  const others = await sessionsOf(other);
  return others.length > 1 || others[0] === session;
}
