import { TacitError } from './tacit-error.js';

/** Refuses an option that `method` does not have, since a misspelt one would be ignored in silence. */
export function checkOptionNames(method: string, options: unknown, known: ReadonlySet<string>): void {
  if (typeof options !== 'object' || options === null) {
    throw new TacitError('INVALID_ARGUMENT', `The options of ${method} must be an object, or left out.`);
  }
  for (const name in options) {
    if (known.has(name)) continue;
    throw new TacitError(
      'INVALID_ARGUMENT',
      `${method} has no option "${name}". Use one of: ${[...known].join(', ')}.`,
    );
  }
}

export function checkFunction(method: string, fn: unknown): void {
  if (typeof fn === 'function') return;
  throw new TacitError(
    'INVALID_ARGUMENT',
    `${method} needs a function to run, and got ${fn === null ? 'null' : typeof fn}. Pass () => work(), not work().`,
  );
}
