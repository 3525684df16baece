import { type Class, type ClassSchema, type FamilyMember, variantNameOf } from '../../schema/index.js';
import type { Walk } from '../validation/walk.js';
import { type Doc, getOwn, isPlain } from '../values.js';
import { typePropertyOf } from '../variants.js';
import { isRecord } from './embedded-codec.js';
import type { TypeCodec } from './type-codec.js';

/** The class that an input is an instance of, or asks for by its type key; undefined if it asks for none. */
export function memberFor({ members }: ClassSchema, input: Doc): FamilyMember | undefined {
  const [base] = members ?? [];
  if (base === undefined) return undefined;
  const own = members?.findLast(({ target }) => input instanceof target);
  const prototype = Object.getPrototypeOf(input) as { constructor: Class };
  if (prototype === own?.target.prototype) return own;
  let name = getOwn(input, typePropertyOf(base));
  // After a hot reload, an instance may be of an older or a newer declaration of its variant.
  if (name === undefined && own !== undefined) name = variantNameOf(prototype.constructor);
  return name === undefined ? own : members?.find(({ variant }) => variant === name);
}

/** Hands each value of an embedded class with variants to the codec of the value's own class. */
export function familyCodec(family: ClassSchema, codecOf: (member: FamilyMember) => TypeCodec): TypeCodec {
  const members = family.members as readonly FamilyMember[];
  const base = members[0] as FamilyMember;
  const { typeKey } = base;
  const typeProperty = typePropertyOf(base);
  const codecs = new Map(members.map((member) => [member, codecOf(member)]));
  const byPrototype = new Map(members.map((member) => [member.target.prototype as unknown, member]));
  const byName = new Map(members.map((member) => [member.variant as unknown, member]));

  const of = (member: FamilyMember): TypeCodec => codecs.get(member) as TypeCodec;
  /** A name that no class has loads as the base class, and stays stored. */
  const storedMember = (stored: unknown): FamilyMember => (isPlain(stored) && byName.get(stored[typeKey])) || base;
  const ownMember = (value: unknown): FamilyMember | undefined =>
    typeof value === 'object' && value !== null ? byPrototype.get(Object.getPrototypeOf(value)) : undefined;

  function failName(walk: Walk, message: string): void {
    const level = walk.open();
    walk.keys[level] = typeProperty;
    walk.fail(message);
    walk.depth = level;
  }

  /** A value is loaded as the class that its type key names, so a declared type key must name the instance's. */
  function nameInstance(instance: Doc, member: FamilyMember, walk: Walk): void {
    if (!member.byStored.has(typeKey) || instance[typeProperty] === member.variant) return;
    const named = instance[typeProperty] === undefined ? undefined : byName.get(instance[typeProperty]);
    if (named !== undefined) failName(walk, `is the type key, and cannot turn a ${member.name} into another class`);
    else if (member.variant !== undefined) instance[typeProperty] = member.variant;
  }

  return {
    load: (stored, partial) => of(storedMember(stored)).load(stored, partial),

    same: (value, stored) => of(storedMember(stored)).same(value, stored),

    cast(value, walk) {
      if (ownMember(value) !== undefined) return value;
      if (!isRecord(value)) return of(base).cast(value, walk);
      const member = memberFor(family, value);
      const { [typeProperty]: name, ...fields } = value;
      // On the base class, a declared type key is also an ordinary field.
      const isField = base.variant === undefined && base.byStored.has(typeKey);
      if (member === undefined && name !== undefined && !isField) {
        failName(walk, `must be one of: ${members.flatMap(({ variant }) => variant ?? []).join(', ')}`);
        return of(base).cast({}, walk);
      }
      const chosen = member ?? base;
      const isDeclared = chosen.byStored.has(typeKey);
      const input = !isDeclared
        ? fields
        : chosen.variant === undefined
          ? value
          : { ...value, [typeProperty]: chosen.variant };
      return of(chosen).cast(input, walk);
    },

    store(instance: Doc, before, walk, rule) {
      const member = ownMember(instance) ?? base;
      nameInstance(instance, member, walk);
      const stored = of(member).store(
        instance,
        storedMember(before) === member ? before : undefined,
        walk,
        rule,
      ) as Doc;
      const lacksName = member.variant !== undefined && stored[typeKey] !== member.variant;
      if (lacksName && !walk.discards) stored[typeKey] = member.variant;
      return stored;
    },
  };
}
