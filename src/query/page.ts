import { BSON, type Document } from 'mongodb';
import { checkOptionNames, type InvalidStoredValueError } from '../errors/index.js';
import { both, isByDistance } from './filter.js';
import { Keyset } from './keyset.js';
import type { QueryExecutor, QueryPlan } from './plan.js';
import { planOf, type QueryState, refuseWindow, wholeNumber } from './state.js';
import type { Page, PageOptions } from './types/shape.js';
import { invalidArgument, isPlainObject } from './values.js';

const OPTIONS = new Set(['size', 'after']);

function bytesOf(id: unknown): string {
  return Buffer.from(BSON.serialize({ id })).toString('latin1');
}

/** The matches that follow the cursor `after`. */
export async function page(executor: QueryExecutor, state: QueryState, options: PageOptions): Promise<Page<object>> {
  const size = wholeNumber("page()'s size", (options as Partial<PageOptions> | undefined)?.size, 1);
  checkOptionNames('page()', options, OPTIONS);
  refuseWindow(state, 'page', 'Its `size` and `after` take their place.');
  const keyset = new Keyset(executor.schema, state.sort, state.options?.collation);
  const plan = planOf(executor.schema, state, keyset.paths);
  if (state.sort.length === 0 && isByDistance(plan.filter)) {
    throw invalidArgument(
      'page() cannot continue the order of $near or $nearSphere, since a distance is not stored. ' +
        'Use skip() and limit(), or give another order with orderBy().',
    );
  }

  const start = options.after == null ? undefined : keyset.positionOf(options.after);
  const seen = start?.seen ?? [];
  const misfits: [error: InvalidStoredValueError, loadedBefore: number][] = [];
  const all = await executor.find({
    ...plan,
    filter: both(plan.filter, start && keyset.after(start)),
    sort: keyset.sort,
    // One more than asked for tells whether there is a next page.
    limit: seen.length + size + 1,
    onInvalid: plan.onInvalid && ((error, loadedBefore) => misfits.push([error, loadedBefore])),
  });

  const returned = new Set(seen.map(bytesOf));
  const found = seen.length === 0 ? all : all.filter((item) => !returned.has(bytesOf(executor.storedOf(item)._id)));
  const items = found.slice(0, size);
  const documents = items.map((item) => executor.storedOf(item));
  // An item that has no single place in the order could come again.
  const values = documents.map((document) => keyset.valuesOf(document)).at(-1);
  const hasMore = found.length > size;

  // The next page meets the misfits that follow the last item.
  const end = hasMore ? all.indexOf(items.at(-1) as object) : Infinity;
  for (const [error, loadedBefore] of misfits) if (loadedBefore <= end) await plan.onInvalid?.(error, loadedBefore);
  if (!hasMore && start !== undefined) {
    await keyset.checkNonePassed((odd) => executor.exists({ ...plan, filter: both(plan.filter, odd), lock: false }));
  }
  if (!hasMore || values === undefined) return { items, next: null };

  const ids = [...seen, ...documents.map((document): unknown => document._id)];
  const tied = await returnedTies(executor, plan, keyset.at(values), ids);
  return { items, next: keyset.cursorAt({ values, seen: tied }) };
}

/**
 * A query's collation can take two ids to be equal, and then no filter tells their documents apart. If a document that
 * `tie` matches is still to come, this gives those of `ids` that the next page must drop.
 */
async function returnedTies(
  executor: QueryExecutor,
  plan: QueryPlan,
  tie: Document,
  ids: readonly unknown[],
): Promise<unknown[] | undefined> {
  const last = ids.at(-1);
  if (plan.options?.collation === undefined || (typeof last !== 'string' && !isPlainObject(last))) return undefined;
  const filter = isByDistance(plan.filter) ? tie : both(plan.filter, tie);
  const rows = await executor.summarize({ ...plan, lock: false }, [{ $match: filter }, { $project: { _id: 1 } }]);
  const ties = new Set(rows.map(({ _id }) => bytesOf(_id)));
  const returned = ids.filter((id) => ties.has(bytesOf(id)));
  return returned.length === ties.size ? undefined : returned;
}
