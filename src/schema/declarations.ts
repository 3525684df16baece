import 'reflect-metadata';
import { invalidModel } from './invalid-model.js';
import type { EmbeddedOptions, EntityOptions, FieldOptions, IndexKeys, IndexOptions } from './options.js';
import type { Class, FieldRole, HookName, RelationSchema } from './types.js';

// Standard decorators get no metadata object without it. esbuild and Babel fall back on this same symbol.
(Symbol as { metadata?: symbol }).metadata ??= Symbol.for('Symbol.metadata');

export interface FieldDeclaration {
  readonly property: string;
  readonly role: FieldRole | undefined;
  /** Undefined for a bare `@Field()`. */
  readonly type: { readonly given: unknown } | undefined;
  /** What `emitDecoratorMetadata` recorded, if anything. */
  readonly reflected: unknown;
  readonly options: FieldOptions;
}

export interface IndexDeclaration {
  readonly keys: IndexKeys;
  readonly options: IndexOptions;
}

export type ClassMark =
  | { readonly kind: 'entity'; readonly collection: string; readonly options: EntityOptions }
  | { readonly kind: 'variant'; readonly name: string }
  | { readonly kind: 'embedded'; readonly options: EmbeddedOptions };

/** What the decorators of one class said, unchecked. */
interface Declarations {
  readonly marks: ClassMark[];
  readonly fields: FieldDeclaration[];
  readonly relations: RelationSchema[];
  readonly indexes: IndexDeclaration[];
  readonly hooks: { readonly name: HookName; readonly method: string | symbol }[];
  /** Decorators on members that cannot take them. */
  readonly misplaced: { readonly member: string; readonly problem: string }[];
}

// The key is the class, or its metadata object: a standard member decorator is never shown the class.
const recorded = new WeakMap<object, Declarations>();
const variantClasses = new WeakMap<object, Class[]>();

export function recordFor(owner: object): Declarations {
  let declarations = recorded.get(owner);
  if (declarations === undefined) {
    declarations = { marks: [], fields: [], relations: [], indexes: [], hooks: [], misplaced: [] };
    recorded.set(owner, declarations);
  }
  return declarations;
}

/** The declarations of `target` itself, without its bases'. */
export function declarationsOf(target: object): Declarations[] {
  const metadata: unknown = Object.getOwnPropertyDescriptor(target, Symbol.metadata)?.value;
  return [recorded.get(metadata as object), recorded.get(target)].filter((found) => found !== undefined);
}

export function markOf(target: object): ClassMark | undefined {
  return recorded.get(target)?.marks[0];
}

/** `target` and its bases, the furthest base first. */
export function lineageOf(target: object): Class[] {
  const lineage: Class[] = [];
  for (
    let at: unknown = target;
    typeof at === 'function' && at !== Function.prototype;
    at = Object.getPrototypeOf(at)
  ) {
    lineage.unshift(at as Class);
  }
  return lineage;
}

/** The `@Embedded` class that `target` is, or is a variant of. */
export function embeddedRootOf(target: object): Class | undefined {
  if (markOf(target) === undefined) return undefined;
  const root = lineageOf(target).findLast((base) => !['variant', undefined].includes(markOf(base)?.kind));
  return root !== undefined && markOf(root)?.kind === 'embedded' ? root : undefined;
}

export function variantNameOf(target: Class): string | undefined {
  const mark = markOf(target);
  return mark?.kind === 'variant' ? mark.name : undefined;
}

/** Whether two variants come from one declaration in the source, as after a hot reload. */
export function isSameVariant(one: Class, other: Class): boolean {
  return one.name === other.name && variantNameOf(one) === variantNameOf(other);
}

/** Makes a variant known to its bases, up to the entity or embedded class, in place of its old declaration. */
export function recordVariant(target: Class): void {
  for (const base of lineageOf(target).reverse().slice(1)) {
    variantClasses.set(base, [...variantClassesOf(base).filter((old) => !isSameVariant(old, target)), target]);
    if (markOf(base)?.kind === 'entity' || markOf(base)?.kind === 'embedded') return;
  }
}

const NONE: readonly Class[] = [];

/** The same array until another variant is declared. */
export function variantClassesOf(target: Class): readonly Class[] {
  return variantClasses.get(target) ?? NONE;
}

/** A decorated member, the same for legacy and standard decorators. */
export interface Member {
  readonly declarations: Declarations;
  readonly key: string | symbol;
  readonly kind: string;
  readonly isPublicInstanceMember: boolean;
  readonly reflected: unknown;
}

export function memberOf(target: unknown, context: unknown, descriptor: unknown): Member {
  if (typeof context === 'object' && context !== null) {
    const { name, kind, metadata, static: isStatic, private: isPrivate } = context as ClassMemberDecoratorContext;
    if (typeof metadata !== 'object') {
      throw invalidModel(String(name), 'was compiled without decorator metadata. Use TypeScript 5.2 or later.');
    }
    const isPublicInstanceMember = !isStatic && !isPrivate;
    return { declarations: recordFor(metadata), key: name, kind, isPublicInstanceMember, reflected: undefined };
  }
  const key = context as string | symbol | undefined;
  const owner = target as object;
  const isStatic = typeof owner === 'function';
  // A decorator that is applied by hand is often given no descriptor.
  const own = descriptor ?? (key === undefined ? undefined : Object.getOwnPropertyDescriptor(owner, key));
  const { value, get, set } = (own ?? {}) as Record<string, unknown>;
  return {
    declarations: recordFor(isStatic ? owner : owner.constructor),
    key: key ?? 'constructor',
    kind: typeof value === 'function' ? 'method' : (get ?? set) ? 'accessor' : 'field',
    isPublicInstanceMember: !isStatic,
    reflected: key === undefined ? undefined : Reflect.getOwnMetadata('design:type', owner, key),
  };
}
