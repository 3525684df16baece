/** A call, or a scope that joined the transaction: work that must take effect whole, or doom the transaction. */
export class CallNode {
  readonly parent: CallNode | undefined;
  /** Whether commit is still to wait for the work. */
  holdsCommit: boolean;
  changed = false;
  failure: { readonly error: unknown } | undefined;
  #isRolledBack = false;

  constructor(parent: CallNode | undefined, holdsCommit: boolean) {
    this.parent = parent;
    this.holdsCommit = holdsCommit;
  }

  /** Whether the work belongs to a nested scope that has been rolled back. */
  get isRolledBack(): boolean {
    return this.#isRolledBack || this.parent?.isRolledBack === true;
  }

  markRolledBack(): void {
    this.#isRolledBack = true;
  }
}

/** Whether commit waits for `node`, or for a node around `node` and inside `limit`. */
export function holdsCommit(node: CallNode | undefined, limit?: CallNode): boolean {
  for (let current = node; current !== undefined && current !== limit; current = current.parent) {
    if (current.holdsCommit) return true;
  }
  return false;
}

/** Whether `node` is `ancestor`, or is inside `ancestor`. */
export function isWithin(node: CallNode | undefined, ancestor: CallNode): boolean {
  return node === ancestor || (node !== undefined && isWithin(node.parent, ancestor));
}
