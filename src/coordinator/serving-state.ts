import { Refusal } from "../refusal";
import type { ServerRole } from "../server-role";
import type { Coordinator } from "./coordinator";

export interface Evictable {
  /** The server no longer answers for transactions, so this must end its stream or its waiting call. */
  evict(refusal: Refusal): void;
}

/**
 * Whether this server answers for transactions right now. It does so only while it is sure that it owns the log;
 * otherwise every caller is sent away, with the owner's URL if that is known.
 */
export class ServingState {
  role: ServerRole = "active";
  private current: Coordinator | undefined;
  private closedBecause: Refusal | undefined = new Refusal("UNAVAILABLE", "the server is starting");
  private readonly evictables = new Set<Evictable>();
  private readonly listeners: (() => void)[] = [];

  /** The coordinator whose log this server has open, serving or not. For status and administration only. */
  get coordinator(): Coordinator | undefined {
    return this.current;
  }

  /** Undefined while serving. */
  get refusal(): Refusal | undefined {
    return this.closedBecause;
  }

  /** The coordinator, if it may answer. */
  serving(): Coordinator {
    if (this.closedBecause) throw this.closedBecause;
    return this.current as Coordinator;
  }

  /** The coordinator that an operator may look at: one that serves, or a read-only server's. */
  inspectable(): Coordinator {
    return this.role === "read-only" && this.current ? this.current : this.serving();
  }

  serve(coordinator: Coordinator): void {
    this.take(coordinator);
    if (coordinator.isStopped) return;
    this.closedBecause = undefined;
    this.announce();
  }

  /** Has the log open, but must not answer yet, or for now. */
  suspend(coordinator: Coordinator, reason: string): void {
    this.take(coordinator);
    this.refuse(reason);
  }

  /** Has no coordinator. */
  vacate(role: ServerRole, reason: string, movedTo?: string): void {
    this.role = role;
    this.current = undefined;
    this.refuse(reason, movedTo);
  }

  /** Throws unless serving. `evictable.evict` is called when the server stops serving. */
  enter(evictable: Evictable): Coordinator {
    const coordinator = this.serving();
    this.evictables.add(evictable);
    return coordinator;
  }

  leave(evictable: Evictable): void {
    this.evictables.delete(evictable);
  }

  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  private take(coordinator: Coordinator): void {
    this.role = "active";
    if (this.current === coordinator) return;
    if (this.current) this.refuse("the log has been opened anew");
    this.current = coordinator;
    coordinator.onFailure(() => {
      if (this.current === coordinator)
        this.vacate(this.role, "this coordinator has failed and no longer trusts its log");
    });
  }

  private refuse(reason: string, movedTo?: string): void {
    const refusal = new Refusal("UNAVAILABLE", reason, movedTo);
    this.closedBecause = refusal;
    const evictables = [...this.evictables];
    this.evictables.clear();
    for (const evictable of evictables) evictable.evict(refusal);
    this.announce();
  }

  private announce(): void {
    for (const listener of this.listeners) listener();
  }
}
