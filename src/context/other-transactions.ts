import { TacitError } from '../errors/index.js';

/** Code in this process with ambient transactions of its own, which a write through another keeper cannot join. */
export interface TransactionKeeper {
  /** Whether the caller is in one of its transactions. */
  isInTransaction(): boolean;
  /** Why a write there is refused, and the remedy. */
  readonly refusal: string;
}

// Every version of Tacit reads this list, so its key and the shape of its entries must never change.
const KEEPERS = Symbol.for('tacit-odm.transaction-keepers');
const keepers = ((globalThis as { [KEEPERS]?: TransactionKeeper[] })[KEEPERS] ??= []);

export function addKeeper(keeper: TransactionKeeper): void {
  keepers.push(keeper);
}

/** The keeper of a copy of Tacit. Copies of one build share their state, so any other copy is of another build. */
export function keeperOfCopy(isInTransaction: () => boolean): TransactionKeeper {
  const refusal =
    'This write goes through one version of tacit-odm, inside a transaction of another version, so it would survive ' +
    'a rollback. It was not sent. Install a single version: `npm ls tacit-odm` shows where each comes from.';
  return { isInTransaction, refusal };
}

/** The keeper, other than `own`, whose transaction the caller is in. */
export function otherKeeper(own: TransactionKeeper): TransactionKeeper | undefined {
  for (const keeper of keepers) if (keeper !== own && keeper.isInTransaction()) return keeper;
  return undefined;
}

export function assertNoOtherTransaction(own: TransactionKeeper): void {
  const other = otherKeeper(own);
  if (other !== undefined) throw new TacitError('FOREIGN_CONNECTION', other.refusal);
}
