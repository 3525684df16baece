import 'reflect-metadata';
import { rejecting, TacitError } from '../errors/index.js';
import { type Connection, databaseRefOf } from '../gateway/index.js';
import {
  checkKeyFunctions,
  type MethodIdempotencyOptions,
  optionsForCall,
  transactWithKey,
} from '../idempotency/index.js';
import { defaultConnection, soleConnection } from '../repository/index.js';
import { checkOptions, context, type TransactionOptions } from '../transaction/index.js';
import type { Database } from './database.js';
import { connectionOfDB } from './default-database.js';

type AsyncMethod = (...args: never[]) => Promise<unknown>;

/** A method decorator, legacy or standard, for methods that return a promise. */
export interface TransactionalDecorator {
  <Method extends AsyncMethod>(
    target: object,
    key: string | symbol,
    descriptor: TypedPropertyDescriptor<Method>,
  ): TypedPropertyDescriptor<Method>;
  <Method extends AsyncMethod>(method: Method, context: ClassMethodDecoratorContext): Method;
}

/** A decorator has no handle. It takes the open transaction's connection, else `DB`'s, else the only one there is. */
function connectionForMethod(): Connection {
  const joined = context.current.scope?.tx.connection as Connection | undefined;
  return joined ?? defaultConnection() ?? soleConnection() ?? connectionOfDB();
}

const owners = new WeakMap<object, Database>();

/** Makes the `@Transactional` methods of `instance` run on `db`, where their caller has chosen no connection. */
export function adopt(instance: object, db: Database): void {
  owners.set(instance, db);
}

function wrap(method: AsyncMethod, options: TransactionOptions & MethodIdempotencyOptions): AsyncMethod {
  function transactional(this: unknown, ...args: never[]): Promise<unknown> {
    const start = (): Promise<unknown> =>
      transactWithKey(
        databaseRefOf(connectionForMethod).connection,
        connectionForMethod,
        () => method.apply(this, args),
        optionsForCall(options, this, args),
      );
    const owner = owners.get(this as object);
    const { scope, overrides } = context.current;
    const isChosen = owner === undefined || scope !== undefined || overrides?.connection !== undefined;
    return isChosen ? rejecting(start) : owner.within({ connection: owner }, start);
  }
  // Frameworks keep routes and guards as metadata on the function, and name things after it.
  for (const key of Reflect.getOwnMetadataKeys(method)) {
    Reflect.defineMetadata(key, Reflect.getOwnMetadata(key, method), transactional);
  }
  return Object.defineProperties(transactional, { name: { value: method.name }, length: { value: method.length } });
}

/**
 * Runs a method as `DB.transaction` runs a callback, with the same options and defaults. `idempotencyKey` and
 * `fingerprint` are functions of the method's arguments.
 *
 * @example
 * ```ts
 * class Bank {
 *   @Transactional({ retries: 5 })
 *   async close(number: number): Promise<void> {
 *     await Account.deleteOne({ number });
 *   }
 * }
 * ```
 */
export function Transactional(options: TransactionOptions & MethodIdempotencyOptions = {}): TransactionalDecorator {
  const misplaced = (): TacitError =>
    new TacitError('INVALID_ARGUMENT', 'Write @Transactional(), with brackets, on a method.');
  // Without brackets, the arguments of a decorator arrive here.
  if (arguments.length > 1) throw misplaced();
  checkOptions(checkKeyFunctions(options));
  return ((target: unknown, key: unknown, descriptor?: PropertyDescriptor) => {
    if ((key as { kind?: unknown } | undefined)?.kind === 'method') return wrap(target as AsyncMethod, options);
    if (typeof descriptor?.value !== 'function') throw misplaced();
    return { ...descriptor, value: wrap(descriptor.value as AsyncMethod, options) };
  }) as TransactionalDecorator;
}
