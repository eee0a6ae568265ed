import { HeuristicError, UnanimError } from "../client/errors";
import { quote } from "../text";

export function wrongDatabase(expected: string, reached: string | undefined): UnanimError {
  const message = `the pool's address now leads to another database (${reached ?? "unidentified"}, not ${expected})`;
  return new UnanimError("FAILED_PRECONDITION", `${message}; point it back`);
}

export function preparedElsewhere(branchId: string, receipt: string): UnanimError {
  const message = `${branchId} was not prepared in this database (receipt ${quote(receipt)})`;
  return new UnanimError("FAILED_PRECONDITION", `${message}; check the pool's address`);
}

export function insideTransaction(): UnanimError {
  return new UnanimError("FAILED_PRECONDITION", "the pool gave out a connection that is inside a transaction");
}

export function lostInFailover(branchId: string): HeuristicError {
  return new HeuristicError(
    `${branchId} was to commit, but the database lost it: it failed over, or went back, to before the branch prepared`,
  );
}

export function goneAfterFailover(branchId: string, remedy: string): HeuristicError {
  const doubt = "whether it had committed or was lost cannot be told";
  return new HeuristicError(
    `${branchId} was to commit, and is gone after a failover; ${doubt}. Check its rows, and ${remedy}`,
  );
}

export function branchEnded(): UnanimError {
  return new UnanimError("BRANCH_ENDED", "the branch has ended, and its connection can no longer be used");
}

export function notOpen(): UnanimError {
  return new UnanimError("CLOSED", "the resource is not open");
}
