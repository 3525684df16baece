import { context, outside } from '../transaction/index.js';
import { wrap } from './methods.js';

// The statics of a model and the methods of a document build their queries with these.
const OPERATIONS = [
  ...['find', 'findOne', 'countDocuments', 'distinct', 'updateOne', 'updateMany', 'replaceOne', 'deleteOne'],
  ...['deleteMany', 'findOneAndUpdate', 'findOneAndReplace', 'findOneAndDelete'],
];

/** The transaction that a query's builder had stepped out of. */
const builtOutsideOf = new WeakMap<object, object>();

/**
 * A Mongoose query runs where it is awaited. So `await DB.outside(() => Log.updateOne(...))` would run in the
 * transaction after all, and its write would be rolled back.
 */
export function keepQueriesOutside(query: object, aggregate: object): void {
  const note = (self: object, args: unknown[], original: (...args: unknown[]) => unknown): unknown => {
    const { scope, suspended } = context.current;
    if (scope === undefined && suspended !== undefined) builtOutsideOf.set(self, suspended.tx);
    return original(...args);
  };
  for (const operation of OPERATIONS) wrap(query, operation, note);
  wrap(aggregate, 'model', note);
  for (const owner of [query, aggregate]) {
    wrap<object>(owner, 'exec', (self, args, original) => {
      const { scope } = context.current;
      const mustLeave = scope !== undefined && builtOutsideOf.get(self) === scope.tx;
      return mustLeave ? outside(() => original(...args)) : original(...args);
    });
  }
}
