import type { Limits } from "../../limits";
import type { Runtime, Timer } from "../../runtime";
import type { Identity } from "../security/identity";

/** 130 bits. On a server without credentials, the id is all that keeps one client out of another's session. */
const ID_LENGTH = 26;

interface Resumable {
  readonly callerName: string;
  /** It must call `SessionTable.remove`. */
  close(): void;
}

interface SessionObserver {
  sessionResumed?(): void;
  /** It was not resumed in time. */
  sessionExpired?(): void;
}

/**
 * The sessions that can be resumed. One whose stream is cut is kept for a grace period, and then closed. Sessions end
 * when their coordinator stops serving, so all of these belong to the current epoch.
 */
export class SessionTable<Session extends Resumable> {
  private readonly byId = new Map<string, Session>();
  /** The timers of the suspended sessions, by caller, oldest first. */
  private readonly graceTimers = new Map<string, Map<Session, Timer>>();
  private suspendedCount = 0;

  constructor(
    private readonly limits: Limits,
    private readonly runtime: Runtime,
    private readonly observer: SessionObserver = {},
  ) {}

  /** Returns the session's new id. */
  add(session: Session): string {
    const id = this.runtime.randomToken(ID_LENGTH);
    this.byId.set(id, session);
    return id;
  }

  /** Finds only the caller's own sessions, so that nobody can take over another's. */
  find(id: string, identity: Identity): Session | undefined {
    const session = this.byId.get(id);
    return session?.callerName === identity.name ? session : undefined;
  }

  suspended(session: Session): void {
    const graceTimers = this.graceTimers.get(session.callerName) ?? new Map<Session, Timer>();
    const timer = this.runtime.after(this.limits.sessionGraceMs, () => this.expire(session));
    this.graceTimers.set(session.callerName, graceTimers.set(session, timer));
    if (++this.suspendedCount <= this.limits.maxSuspendedSessions) return;
    // The caller that has the most loses its oldest, so that it cannot push out the others'.
    const [oldest] = [...this.graceTimers.values()]
      .reduce((most, own) => (own.size > most.size ? own : most), graceTimers)
      .keys();
    if (oldest) this.expire(oldest);
  }

  resumed(session: Session): void {
    this.cancelGraceTimer(session);
    this.observer.sessionResumed?.();
  }

  remove(id: string): void {
    const session = this.byId.get(id);
    this.byId.delete(id);
    if (session) this.cancelGraceTimer(session);
  }

  private expire(session: Session): void {
    this.observer.sessionExpired?.();
    session.close();
  }

  private cancelGraceTimer(session: Session): void {
    const graceTimers = this.graceTimers.get(session.callerName);
    graceTimers?.get(session)?.cancel();
    if (graceTimers?.delete(session)) this.suspendedCount--;
    if (graceTimers?.size === 0) this.graceTimers.delete(session.callerName);
  }
}
