import type { Document, MongoServerError } from 'mongodb';
import type { ModelTarget } from '../target/resolver.js';

// The server names only the last step of the path at which an operator met a value of the wrong type, such as null.
// The error stays the driver's, since programs catch it by its code.

interface Failure {
  readonly code: number;
  /** Captures the stored name of the value, where the server gives one. */
  readonly pattern: RegExp;
  /** Undefined for a failure of any operator whose path leads through the value. */
  readonly operators?: readonly string[];
  readonly needs: string;
}

const FAILURES: readonly Failure[] = [
  { code: 14, pattern: /field '([^']*)' of non-numeric type/, operators: ['$inc', '$mul'], needs: 'a number' },
  { code: 2, pattern: /field '?(.*?)'? of non-integer type/, operators: ['$bit'], needs: 'an integer' },
  { code: 2, pattern: /field '([^']*)' must be an array but/, operators: ['$push'], needs: 'an array' },
  { code: 2, pattern: /Field named '([^']*)' has non-array type/, operators: ['$addToSet'], needs: 'an array' },
  { code: 14, pattern: /Path '([^']*)' contains an element of non-array/, operators: ['$pop'], needs: 'an array' },
  { code: 2, pattern: /Cannot apply \$pull to a non-array/, operators: ['$pull', '$pullAll'], needs: 'an array' },
  { code: 28, pattern: /Cannot create field '.*?' in element \{(.*?): /, needs: 'an object or an array' },
];

/** The paths of an update at which the value called `name` may be. */
function pathsTo(change: Document, { operators }: Failure, name: string | undefined): string[] {
  const last = name?.split('.').at(-1);
  const isNamed = (step: string): boolean => last === undefined || step === last || step.startsWith('$');
  return (operators ?? Object.keys(change))
    .flatMap((operator) => Object.keys((change[operator] ?? {}) as Document))
    .flatMap((path) => {
      const steps = path.split('.');
      const end = operators ? steps.length - 1 : steps.slice(0, -1).findLastIndex(isNamed);
      return end !== -1 && isNamed(steps[end] as string) ? steps.slice(0, end + 1).join('.') : [];
    });
}

/** The server's message, led by the path and the remedy if an operator has met a value of the wrong type. */
export function explained(target: ModelTarget, change: Document | undefined, code: unknown, message: string): string {
  const failure = FAILURES.find((known) => known.code === code && known.pattern.test(message));
  if (failure === undefined || change === undefined || Array.isArray(change)) return message;
  const paths = [...new Set(pathsTo(change, failure, failure.pattern.exec(message)?.[1]))].slice(0, 5);
  if (paths.length === 0) return message;
  const labels = paths.map((path) => `${target.schema.name}.${target.fieldNames?.propertyOf(path) ?? path}`);
  return (
    `The update needs ${failure.needs} at ${labels.join(' or ')}, where a matching document holds null or a value of ` +
    `another type. Set or unset that whole value first, or load and save(). The server said: ${message}`
  );
}

export function explain(target: ModelTarget, change: Document | undefined, error: MongoServerError): MongoServerError {
  const { message, stack } = error;
  error.message = explained(target, change, error.code, message);
  error.stack = stack?.replace(message, () => error.message);
  return error;
}
