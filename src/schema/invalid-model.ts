import { TacitError } from '../errors/index.js';

/** `where` is a class or one of its members; `problem` goes on from it, and ends with the remedy. */
export function invalidModel(where: string, problem: string, cause?: unknown): TacitError {
  return new TacitError('INVALID_MODEL', `${where} ${problem}`, { cause });
}

/** For messages only: a minifier may have changed or removed it. */
export function nameOf(target: { readonly name: unknown }): string {
  return typeof target.name === 'string' && target.name !== '' ? target.name : 'An unnamed class';
}

const HINTS = new Map([
  ['required', 'A field is required unless it has { optional: true }.'],
  ['default', 'Give the property an initialiser instead.'],
  ['type', 'The type is the first argument, as in @Field(String).'],
]);

/** A misspelt option would otherwise switch a rule off without a word. */
export function refuseUnknownOptions(where: string, options: unknown, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalidModel(where, 'has options that are not an object. Pass an object, or leave them out.');
  }
  for (const key of Object.keys(options)) {
    if (known.includes(key)) continue;
    throw invalidModel(
      where,
      `cannot have the option "${key}". ${HINTS.get(key) ?? `Use one of: ${known.join(', ')}.`}`,
    );
  }
}

/** Calls a `() => Class` function, which fails while a circular import is still loading. */
export function callThunk(where: string, thunk: () => unknown): unknown {
  let cause: unknown;
  try {
    const result = thunk();
    if (result !== undefined) return result;
  } catch (error) {
    cause = error;
  }
  throw invalidModel(
    where,
    'refers to a class that is not loaded yet. Check its import, and use the model only after all modules have loaded.',
    cause,
  );
}

/** Without parentheses a factory is handed what it should decorate, and would declare nothing without a word. */
export function refuseUncalled(decorator: string, [first, second]: readonly unknown[]): void {
  const { kind, name } = Object(second) as Partial<DecoratorContext>;
  const isLegacyMember = typeof first === 'object' && typeof second === 'string';
  if (!isLegacyMember && !(first === undefined && kind === 'field')) return;
  throw invalidModel(String(name ?? second), `has ${decorator} without parentheses. Write ${decorator}(…).`);
}
