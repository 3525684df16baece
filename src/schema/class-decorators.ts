import { refuseLateVariant } from './class-schema.js';
import { type ClassMark, embeddedRootOf, recordFor, recordVariant } from './declarations.js';
import { recordEntity } from './declared-entities.js';
import { invalidModel, nameOf } from './invalid-model.js';
import type { EmbeddedOptions, EntityOptions, IndexKeys, IndexOptions } from './options.js';
import { ensureToJSON } from './serializer.js';
import type { Class } from './types.js';

/** A class decorator, legacy or standard. */
export type ModelDecorator = (
  target: abstract new (...args: never[]) => object,
  context?: ClassDecoratorContext,
) => void;

function classOf(decorator: string, target: unknown, context: unknown): Class {
  const isClass = context === undefined || (context as { kind?: unknown }).kind === 'class';
  if (typeof target === 'function' && isClass) return target as Class;
  throw invalidModel(decorator, 'is on a member of a class. Put it on the class itself.');
}

/** Without parentheses a factory is handed the class, and what it returns would take the class's place. */
function refuseClass(given: unknown, usage: string): void {
  if (typeof given === 'function')
    throw invalidModel(nameOf(given), `has a decorator without parentheses. Write ${usage}.`);
}

function marking(decorator: string, mark: ClassMark): ModelDecorator {
  return (decorated, context) => {
    const target = classOf(decorator, decorated, context);
    recordFor(target).marks.push(mark);
    if (mark.kind === 'variant') refuseLateVariant(target);
    if (mark.kind === 'variant') recordVariant(target);
    if (embeddedRootOf(target) === undefined) recordEntity(target);
    ensureToJSON(target);
  };
}

/**
 * Stores the instances of a class in `collection`.
 *
 * @example
 * ```ts
 * @Entity('accounts')
 * class Account extends Model {
 *   @Field(Number) balance = 0;
 * }
 * ```
 */
export function Entity(collection: string, options: EntityOptions = {}): ModelDecorator {
  refuseClass(collection, "@Entity('name')");
  return marking('@Entity', { kind: 'entity', collection, options });
}

/**
 * Marks a class whose instances are stored inside other documents.
 *
 * @example
 * ```ts
 * @Embedded()
 * class Address {
 *   @Field(String) city!: string;
 * }
 * ```
 */
export function Embedded(options: EmbeddedOptions = {}): ModelDecorator {
  refuseClass(options, '@Embedded()');
  return marking('@Embedded', { kind: 'embedded', options });
}

/**
 * Marks a subclass that shares its parent's collection, or can be embedded wherever its parent can. Its documents hold
 * `name` under the parent's type key.
 *
 * @example
 * ```ts
 * @Entity('payments')
 * class Payment extends Model {}
 *
 * @Variant('card')
 * class CardPayment extends Payment {
 *   @Field(String) last4!: string;
 * }
 * ```
 */
export function Variant(name: string): ModelDecorator {
  refuseClass(name, "@Variant('name')");
  return marking('@Variant', { kind: 'variant', name });
}

/**
 * Declares an index by property paths, with the driver's options.
 *
 * @example
 * ```ts
 * @Entity('sessions')
 * @Index({ seenAt: 1 }, { expireAfterSeconds: 3600 })
 * class Visit extends Model {
 *   @Field(Date) seenAt = new Date();
 * }
 * ```
 */
export function Index(keys: IndexKeys, options: IndexOptions = {}): ModelDecorator {
  refuseClass(keys, '@Index({ field: 1 })');
  return (target, context) => {
    // Decorators are applied from the bottom up.
    recordFor(classOf('@Index', target, context)).indexes.unshift({ keys, options });
  };
}
