import { isDeepStrictEqual } from 'node:util';
import { embeddedRootOf, markOf, variantClassesOf, variantNameOf } from './declarations.js';
import { isLegalName, NAME_RULE } from './field-schema.js';
import { sameType } from './field-type.js';
import { invalidModel, nameOf, refuseUnknownOptions } from './invalid-model.js';
import type { Class, ClassSchema, FamilyMember, FieldSchema } from './types.js';

/** Where an embedded class keeps the name of its variant; undefined if its root has no variants. */
export function placeEmbedded(shape: ClassSchema): Pick<FamilyMember, 'typeKey' | 'variant'> | undefined {
  const root = embeddedRootOf(shape.target) as Class;
  const mark = markOf(root);
  const options = mark?.kind === 'embedded' ? mark.options : {};
  refuseUnknownOptions(`@Embedded of ${nameOf(root)}`, options, ['typeKey']);
  const { typeKey: given = '__t' } = options;
  if (!isLegalName(given))
    throw invalidModel(shape.name, `cannot use ${JSON.stringify(given)} as its typeKey. ${NAME_RULE}`);
  if (variantClassesOf(root).length === 0) return undefined;

  const variant = variantNameOf(shape.target);
  if (shape.target !== root && (typeof variant !== 'string' || variant === '')) {
    throw invalidModel(shape.name, "has @Variant without a name. Write @Variant('name').");
  }
  const twin = variantClassesOf(root).find((other) => other.name !== shape.name && variantNameOf(other) === variant);
  if (twin !== undefined) {
    throw invalidModel(shape.name, `and ${nameOf(twin)} are both the variant "${String(variant)}". Rename one.`);
  }
  const field = shape.byProperty.get(given) ?? shape.byStored.get(given);
  if (field !== undefined && field.type.kind !== 'string') {
    throw invalidModel(`${shape.name}.${field.property}`, 'is the type key. Declare it as a String.');
  }
  return { typeKey: field?.stored ?? given, variant };
}

/** What a path can count on where two variants declare one property. */
function common(one: FieldSchema, other: FieldSchema): FieldSchema {
  const isAlike = sameType(one.type, other.type);
  return Object.freeze({
    ...one,
    type: isAlike ? one.type : { kind: 'object' as const },
    rules: isAlike && isDeepStrictEqual(one.rules, other.rules) ? one.rules : {},
    optional: one.optional && other.optional,
    nullable: one.nullable && other.nullable,
    hidden: one.hidden || other.hidden,
  });
}

/**
 * An embedded class together with its variants, for whatever works by path and cannot know the class of each value.
 * `ownFields` gives the fields that a member does not inherit.
 */
export function familyOf(
  members: readonly FamilyMember[],
  ownFields: (member: FamilyMember) => FieldSchema[],
): ClassSchema {
  const [base, ...variants] = members as [FamilyMember, ...FamilyMember[]];
  const { target, name, typeKey } = base;
  const byProperty = new Map(base.byProperty);
  for (const member of variants) {
    for (const field of ownFields(member)) {
      const rival = [...byProperty.values()].find(
        (one) => one.stored === field.stored || one.property === field.property,
      );
      if (rival !== undefined && (rival.stored !== field.stored || rival.property !== field.property)) {
        throw invalidModel(
          `${member.name}.${field.property}`,
          `clashes with ${rival.property}, stored as "${rival.stored}", in another variant of ${name}. Use the same names in both.`,
        );
      }
      byProperty.set(field.property, rival === undefined ? field : common(rival, field));
    }
  }
  if (![...byProperty.values()].some(({ stored }) => stored === typeKey)) {
    const rules = { enum: members.flatMap(({ variant }) => variant ?? []) };
    const flags = { optional: false, nullable: false, hidden: false, role: undefined };
    byProperty.set(typeKey, { property: typeKey, stored: typeKey, type: { kind: 'string' }, rules, ...flags });
  }
  const all = [...byProperty.values()];
  return Object.freeze({
    target,
    name,
    // A value of one variant lacks the fields of the others.
    fields: all.map((field) => (base.byProperty.has(field.property) ? field : { ...field, optional: true })),
    byProperty,
    byStored: new Map(all.map((field) => [field.stored, field])),
    relations: new Map(members.flatMap(({ relations }) => [...relations])),
    members,
  });
}
