import { AssertionError } from 'node:assert';
import { checkOptionNames, messageOf, TacitError } from '../../errors/index.js';
import type { Filter } from '../../query/index.js';
import { Repository } from '../../repository/index.js';
import { type Class, schemaOf } from '../../schema/index.js';
import { listMatches, listNearest, type Search } from './explain.js';
import { Printer } from './printer.js';

/** The options of the assertions. */
export interface AssertOptions {
  /** Counts soft-deleted documents too. Default: false. */
  withDeleted?: boolean;
}

/** A filter that is left out matches everything, but one that is `undefined` is a mistake. */
type Rest<T> = [filter?: Filter<T>, options?: AssertOptions];

const OPTION_NAMES = new Set(['withDeleted']);

function searchFor<T extends object>(model: Class<T>, rest: Rest<T>): Search<T> {
  const [filter, options = {}] = rest.length === 0 ? [{}] : rest;
  checkOptionNames('An assertion', options, OPTION_NAMES);
  const withDeleted = options.withDeleted === true;
  return { schema: schemaOf(model), repository: new Repository(model), filter: filter as Filter<T>, withDeleted };
}

async function failure<T extends object>(
  search: Search<T>,
  wanted: string,
  found: number,
  tooFew: boolean,
): Promise<string> {
  const { schema, filter } = search;
  const printed = new Printer(schema).print(filter);
  const matching = printed === '{}' ? '' : ` matching ${printed}`;
  const lines = [`Expected ${wanted} ${schema.name}${matching}, but found ${found === 0 ? 'none.' : `${found}:`}`];
  try {
    if (found > 0) lines.push(...(await listMatches(search, found)));
    if (tooFew) lines.push(...(await listNearest(search)));
  } catch (error) {
    lines.push(`The stored documents cannot be shown: ${messageOf(error)}`);
  }
  return lines.join('\n');
}

/**
 * Fails unless a stored document matches, and shows the nearest ones then. Gives the match.
 *
 * @example
 * ```ts
 * await assertExists(Account, { number: 1, balance: 800 });
 * ```
 */
export async function assertExists<T extends object>(model: Class<T>, ...rest: Rest<NoInfer<T>>): Promise<T> {
  const search = searchFor<T>(model, rest);
  const match = await search.repository.findOne(search.filter, { withDeleted: search.withDeleted });
  if (match !== null) return match;
  throw new AssertionError({ message: await failure(search, 'at least 1', 0, true), stackStartFn: assertExists });
}

/** Fails if a stored document matches, and shows the first few then. */
export async function assertMissing<T extends object>(model: Class<T>, ...rest: Rest<NoInfer<T>>): Promise<void> {
  const search = searchFor<T>(model, rest);
  const found = await search.repository.count(search.filter, { withDeleted: search.withDeleted });
  if (found === 0) return;
  throw new AssertionError({ message: await failure(search, 'no', found, false), stackStartFn: assertMissing });
}

/**
 * Fails unless exactly `count` stored documents match.
 *
 * @example
 * ```ts
 * await assertCount(Account, 2, { balance: 0 });
 * ```
 */
export async function assertCount<T extends object>(
  model: Class<T>,
  count: number,
  ...rest: Rest<NoInfer<T>>
): Promise<void> {
  if (!Number.isInteger(count) || count < 0) {
    throw new TacitError(
      'INVALID_ARGUMENT',
      'The count must be a whole number from 0 up: assertCount(Model, count, filter).',
    );
  }
  const search = searchFor<T>(model, rest);
  const found = await search.repository.count(search.filter, { withDeleted: search.withDeleted });
  if (found === count) return;
  const message = await failure(search, String(count), found, found < count);
  throw new AssertionError({ message, stackStartFn: assertCount });
}
