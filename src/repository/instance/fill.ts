import { fillFrom, type FillOptions } from '../../codec/index.js';
import type { SelectPath, Shape } from '../../query/index.js';

/**
 * Sets the fields that a request body gives, with the casts and guards of `fromJSON`, and gives the instance back
 * unsaved. It skips `undefined`, merges into embedded objects, and replaces lists and maps. An element that the body
 * sends back keeps what JSON does not show. If any value is refused it throws `VALIDATION_FAILED` and changes nothing.
 *
 * @example
 * ```ts
 * const account = await Account.query().firstOrFail();
 * await fill(account, { balance: '25', number: 7 }, { only: ['balance'] }).save();
 * ```
 */
export function fill<T extends object, Members = T>(
  instance: T & Shape<Members>,
  body: unknown,
  options: FillOptions<SelectPath<NoInfer<Members>>> = {},
): T {
  fillFrom(instance, body, options);
  return instance;
}
