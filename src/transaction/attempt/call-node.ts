/** A call, or a scope that joined the transaction: work that must take effect whole, or doom the transaction. */
export class CallNode {
  readonly parent: CallNode | undefined;
  /** Whether commit is still to wait for it. */
  holdsCommit: boolean;
  changed = false;
  failure: { readonly error: unknown } | undefined;

  constructor(parent: CallNode | undefined, holdsCommit: boolean) {
    this.parent = parent;
    this.holdsCommit = holdsCommit;
  }
}

/** Whether commit waits for `unit`, or for one around it and inside `limit`. */
export function holdsCommit(callNode: CallNode | undefined, limit?: CallNode): boolean {
  for (let current = callNode; current !== undefined && current !== limit; current = current.parent) {
    if (current.holdsCommit) return true;
  }
  return false;
}
