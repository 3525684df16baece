import type { EntitySchema } from '../schema/index.js';
import type { QueryExecutor } from './plan.js';
import type { QueryState } from './state.js';
import { invalidArgument } from './values.js';

/** The executor of the query that a relation's scope is given. That query only describes what to load. */
export function describingExecutor(schema: EntitySchema, method: string): QueryExecutor {
  // A throw, since a rejection that the scope returns would be left unhandled.
  const refuse = (): never => {
    throw invalidArgument(`The function given to ${method}() must not run its query. Return the query itself.`);
  };
  return { schema, call: refuse, stream: refuse } as Partial<QueryExecutor> as QueryExecutor;
}

/** Refuses the steps that a count would ignore. */
export function checkCountScope({ sort, skip, limit, select, include, counts, lock }: QueryState): void {
  const shapes = sort.length + include.length + counts.size > 0 || (skip ?? limit ?? select) !== undefined;
  if (!shapes && !lock) return;
  throw invalidArgument('The function given to withCount() can only narrow. Use where, withDeleted and options in it.');
}
