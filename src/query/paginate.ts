import { checkOptionNames } from '../errors/index.js';
import { isByDistance } from './filter.js';
import { sortDocument } from './sort.js';
import type { QueryExecutor } from './plan.js';
import { planOf, type QueryState, refuseWindow, wholeNumber } from './state.js';
import type { Paginated, PaginateOptions } from './types/shape.js';
import { invalidArgument } from './values.js';

const OPTIONS = new Set(['size', 'page', 'offset', 'maxSize']);
const DEFAULT_SIZE = 20;

/** Undefined for a parameter that a query string left out or left empty. */
function parameter(name: string, value: unknown, least: number): number | undefined {
  if (value === undefined || value === null || value === '') return undefined;
  const subject = `paginate()'s ${name}`;
  if (typeof value !== 'string') return wholeNumber(subject, value, least);
  if (/^-?\d{1,16}$/.test(value)) return wholeNumber(subject, Number(value), least);
  throw invalidArgument(
    `${subject} got text that is not all digits. Pass a whole number, ${least} or more, such as "2".`,
  );
}

function windowOf(options: PaginateOptions): { skip: number; limit: number } {
  checkOptionNames('paginate()', options, OPTIONS);
  const limit = Math.min(
    parameter('size', options.size, 1) ?? DEFAULT_SIZE,
    parameter('maxSize', options.maxSize, 1) ?? Infinity,
  );
  const page = parameter('page', options.page, 1);
  const offset = parameter('offset', options.offset, 0);
  if (page !== undefined && offset !== undefined) throw invalidArgument('paginate() got page and offset. Pass one.');
  const skip = offset ?? ((page ?? 1) - 1) * limit;
  if (!Number.isSafeInteger(skip + limit)) throw invalidArgument("paginate()'s page is too far on. Pass a lower one.");
  return { skip, limit };
}

export async function paginate(
  executor: QueryExecutor,
  state: QueryState,
  options: PaginateOptions,
): Promise<Paginated<object>> {
  const plan = planOf(executor.schema, state);
  const { skip, limit } = windowOf(options);
  refuseWindow(state, 'paginate', 'Its `size`, and `page` or `offset`, take their place.');
  // Without `_id`, the server may order ties differently for each page.
  const sort = sortDocument(state.sort);
  sort._id ??= state.sort.at(-1)?.direction ?? 1;
  // Any sort would replace the order of `$near`.
  const order = state.sort.length === 0 && isByDistance(plan.filter) ? {} : { sort };
  const items = await executor.find({ ...plan, ...order, skip, limit });
  const isLast = plan.onInvalid === undefined && items.length < limit && (items.length > 0 || skip === 0);
  return { items, total: isLast ? skip + items.length : await executor.count({ ...plan, lock: false }) };
}
