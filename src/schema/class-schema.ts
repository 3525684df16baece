import {
  declarationsOf,
  embeddedRootOf,
  type FieldDeclaration,
  isSameVariant,
  lineageOf,
  variantClassesOf,
} from './declarations.js';
import { familyOf, placeEmbedded } from './embedded-family.js';
import { fieldSchemaOf } from './field-schema.js';
import { invalidModel, nameOf } from './invalid-model.js';
import type { Class, ClassSchema, FamilyMember, FieldSchema, RelationSchema } from './types.js';

const DEFAULT_ID: FieldSchema = Object.freeze({
  property: '_id',
  stored: '_id',
  type: Object.freeze({ kind: 'objectId' }),
  optional: false,
  nullable: false,
  hidden: false,
  role: 'id',
  rules: Object.freeze({}),
});

interface Members {
  readonly fields: Map<string, FieldDeclaration>;
  readonly relations: Map<string, RelationSchema>;
}

/** The members that `lineage` declares. A subclass's declaration replaces its base's. */
export function membersOf(lineage: readonly Class[]): Members {
  const members: Members = { fields: new Map(), relations: new Map() };
  for (const target of lineage) {
    const own = new Set<string>();
    for (const { marks, misplaced, fields, relations } of declarationsOf(target)) {
      if (marks.length > 1) {
        throw invalidModel(nameOf(target), 'has more than one of @Entity, @Variant and @Embedded. Keep one.');
      }
      if (misplaced[0]) throw invalidModel(`${nameOf(target)}.${misplaced[0].member}`, misplaced[0].problem);
      for (const { property } of [...fields, ...relations]) {
        if (own.has(property)) {
          throw invalidModel(`${nameOf(target)}.${property}`, 'has two field or relation decorators. Keep one.');
        }
        own.add(property);
      }
      for (const field of fields) {
        members.relations.delete(field.property);
        members.fields.set(field.property, field);
      }
      for (const relation of relations) {
        members.fields.delete(relation.property);
        members.relations.set(relation.property, relation);
      }
    }
  }
  return members;
}

// One schema per declaration, so a variant and its parent hold the same object for an inherited field.
const entityFields = new WeakMap<FieldDeclaration, FieldSchema>();

function entityField(where: string, declaration: FieldDeclaration): FieldSchema {
  let field = entityFields.get(declaration);
  if (field === undefined) {
    field = fieldSchemaOf(where, declaration, embeddedTypeOf);
    if (field.stored === '_id' && field.role === undefined) field = Object.freeze({ ...field, role: 'id' });
    entityFields.set(declaration, field);
  }
  return field;
}

function embeddedField(where: string, declaration: FieldDeclaration): FieldSchema {
  if (declaration.role !== undefined && declaration.role !== 'id') {
    throw invalidModel(
      where,
      'is a version, timestamp or tenant in an embedded class. Move it to the entity, or use @Field.',
    );
  }
  return Object.freeze({ ...fieldSchemaOf(where, declaration, embeddedTypeOf), role: undefined });
}

/** The fields and relations of a class, without a look into the classes that it refers to. */
export function describeClass(target: Class, kind: 'entity' | 'embedded'): ClassSchema {
  const name = nameOf(target);
  const members = membersOf(lineageOf(target));
  for (const property of [...members.fields.keys(), ...members.relations.keys()]) {
    if (!(property in target.prototype)) continue;
    throw invalidModel(
      `${name}.${property}`,
      `has the name of a method or accessor of its class. Rename the property; { name: '${property}' } keeps its stored name.`,
    );
  }

  const describe = kind === 'entity' ? entityField : embeddedField;
  let fields = [...members.fields.values()].map((field) => describe(`${name}.${field.property}`, field));
  if (kind === 'entity') {
    const id = fields.find((field) => field.role === 'id') ?? DEFAULT_ID;
    fields = [id, ...fields.filter((field) => field !== id)];
  }

  const byProperty = new Map<string, FieldSchema>();
  const byStored = new Map<string, FieldSchema>();
  for (const field of fields) {
    const rival = byStored.get(field.stored);
    if (rival !== undefined) {
      const remedy = field.stored === '_id' ? 'Declare one id.' : 'Give one of them another { name }.';
      throw invalidModel(
        `${name}.${field.property}`,
        `is stored as "${field.stored}", as is ${rival.property}. ${remedy}`,
      );
    }
    if (byProperty.has(field.property)) {
      throw invalidModel(`${name}._id`, 'is the id, which is always stored as "_id". Remove its { name }.');
    }
    byProperty.set(field.property, field);
    byStored.set(field.stored, field);
  }
  return { target, name, fields: Object.freeze(fields), byProperty, byStored, relations: members.relations };
}

const embeddedSchemas = new WeakMap<Class, ClassSchema>();

export function embeddedSchemaOf(target: Class): ClassSchema {
  let schema = embeddedSchemas.get(target);
  if (schema === undefined) {
    if (lineageOf(target).some((base) => declarationsOf(base).some(({ hooks }) => hooks.length > 0))) {
      throw invalidModel(nameOf(target), 'is embedded, so its hooks would never run. Move them to the entity.');
    }
    const shape = describeClass(target, 'embedded');
    schema = Object.freeze({ ...shape, ...placeEmbedded(shape) });
    embeddedSchemas.set(target, schema);
  }
  return schema;
}

/** Each holds for one list of variants, which a hot reload replaces. */
const families = new WeakMap<Class, { readonly variants: readonly Class[]; readonly schema: ClassSchema }>();

/** The schema of a field that is declared as `target`, and may hold any of its variants. */
function embeddedTypeOf(target: Class): ClassSchema {
  const own = embeddedSchemaOf(target);
  if (!('typeKey' in own)) return own;
  const variants = variantClassesOf(target);
  const known = families.get(target);
  let schema = known?.variants === variants ? known.schema : undefined;
  if (schema === undefined) {
    const seen = new Set(membersOf(lineageOf(target)).fields.values());
    const members = [target, ...variants].map(embeddedSchemaOf) as FamilyMember[];
    schema = familyOf(members, (member) =>
      [...membersOf(lineageOf(member.target)).fields.values()]
        .filter((declaration) => seen.size < seen.add(declaration).size)
        .map(({ property }) => member.byProperty.get(property) as FieldSchema),
    );
    families.set(target, { variants, schema });
  }
  return schema;
}

/** The code that loads an embedded class is prepared once, for the variants that the class has by then. */
export function refuseLateVariant(target: Class): void {
  const root = embeddedRootOf(target);
  if (root === undefined || !embeddedSchemas.has(root)) return;
  if (variantClassesOf(root).some((old) => isSameVariant(old, target))) return;
  throw invalidModel(
    nameOf(target),
    `is declared after ${nameOf(root)} was first used. Import the variants of an embedded class together with it.`,
  );
}
