import type { Document, WriteConcernSettings } from 'mongodb';
import { assertWritable, type CollectionTarget, concernsOf } from '../../gateway/index.js';
import { context, transact } from '../../transaction/index.js';

/**
 * Makes the commands of one write all or nothing, for a caller who is in no transaction. The write's concerns become
 * the transaction's, and `work` gets the other options.
 */
export function inOwnTransaction<Result>(
  target: CollectionTarget,
  options: Document | undefined,
  work: (options: Document) => Promise<Result>,
): Promise<Result> {
  assertWritable(target);
  const { writeConcern: own, readConcern: _, readPreference: __, ...rest } = options ?? {};
  const inherited = concernsOf(target.concerns, context.current.overrides?.concerns)?.writeConcern;
  const settings = {
    readPreference: 'primary',
    writeConcern: (own as WriteConcernSettings | undefined) ?? inherited,
  } as const;
  return transact(
    target.databaseRef.connection,
    () => work(rest),
    settings,
    () => undefined,
  );
}
