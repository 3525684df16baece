import { inspect } from 'node:util';
import { type Filter, Trusted } from '../../query/index.js';
import type { Repository } from '../../repository/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { Printer } from './printer.js';

const SHOWN = 3;

type Condition = [path: string, value: unknown];

/** What an assertion looked for, and where. */
export interface Search<T extends object> {
  readonly schema: EntitySchema;
  readonly repository: Repository<T>;
  readonly filter: Filter<T>;
  readonly withDeleted: boolean;
}

/** The first few of the `count` documents that match. */
export async function listMatches<T extends object>(search: Search<T>, count: number): Promise<string[]> {
  const { schema, repository, filter, withDeleted } = search;
  const printer = new Printer(schema);
  const matches = await repository.find(filter, { withDeleted, limit: SHOWN });
  const lines = matches.map((match) => `  ${printer.print(match)}`);
  return count > SHOWN ? [...lines, `  and ${count - SHOWN} more`] : lines;
}

/** The documents that fail the filter in the fewest conditions, each with those that it fails. */
export async function listNearest<T extends object>(search: Search<T>): Promise<string[]> {
  const { schema, repository, filter, withDeleted } = search;
  const total = await repository.count({}, { withDeleted: true });
  if (total === 0) return [`No ${schema.name} is stored in "${schema.collection}".`];

  const conditions: Condition[] = Trusted.is(filter) ? [] : Object.entries(filter);
  const filterOf = (some: Condition[]): Filter<T> => Object.fromEntries(some) as Filter<T>;
  const allButOne = conditions.map((left) => filterOf(conditions.filter((condition) => condition !== left)));
  const candidates = new Map<string, { instance: T; id: unknown }>();
  for (const looser of [filter, ...allButOne, ...conditions.map((one) => filterOf([one])), filterOf([])]) {
    for (const instance of await repository.find(looser, { withDeleted: true, limit: SHOWN * 2 })) {
      const id = (instance as Record<string, unknown>)[schema.id.property];
      candidates.set(inspect(id), { instance, id });
    }
  }

  const near: { instance: T; misses: string[] }[] = [];
  for (const { instance, id } of candidates.values()) {
    const itself = repository.where(filterOf([[schema.id.property, id]]));
    const misses: string[] = [];
    for (const [path, part] of Trusted.is(filter) ? [['the filter', filter] as const] : conditions) {
      const condition = Trusted.is(filter) ? filter : filterOf([[path, part]]);
      if (!(await itself.withDeleted().where(condition).exists())) misses.push(`fails ${path}`);
    }
    if (schema.deletedAt !== undefined && !withDeleted && !(await itself.exists())) misses.push('is soft-deleted');
    if (misses.length > 0) near.push({ instance, misses });
  }
  if (near.length === 0) return [];

  const printer = new Printer(schema);
  const nearest = near.sort((a, b) => a.misses.length - b.misses.length).slice(0, SHOWN);
  return [
    `The nearest of the ${total} stored:`,
    ...nearest.map(({ instance, misses }) => `  ${printer.print(instance)} (${misses.join(', ')})`),
  ];
}
