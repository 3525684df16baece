/** A call, or a scope that joined the transaction: work that must take effect whole, or doom the transaction. */
export class Unit {
  readonly parent: Unit | undefined;
  /** Whether commit is still to wait for it. */
  holdsCommit: boolean;
  changed = false;
  failure: { readonly error: unknown } | undefined;

  constructor(parent: Unit | undefined, holdsCommit: boolean) {
    this.parent = parent;
    this.holdsCommit = holdsCommit;
  }
}

/** Whether commit waits for `unit`, or for one around it and inside `limit`. */
export function holdsCommit(unit: Unit | undefined, limit?: Unit): boolean {
  for (let current = unit; current !== undefined && current !== limit; current = current.parent) {
    if (current.holdsCommit) return true;
  }
  return false;
}
