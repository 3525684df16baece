import { membersOf } from './class-schema.js';
import { declarationsOf, type IndexDeclaration, lineageOf } from './declarations.js';
import { itemTypeOf } from './field-type.js';
import { invalidModel } from './invalid-model.js';
import type { Class, ClassSchema, FieldType } from './types.js';

/** An index whose property paths start at `prefix`, the path of the embedded class that declared it. */
export interface PlacedIndex extends IndexDeclaration {
  readonly prefix: string;
  /** Set for a unique field that also asks for an ordinary index. */
  readonly isAlsoPlain?: boolean;
}

function isInMap(type: FieldType): boolean {
  return type.kind === 'map' || (type.kind === 'array' && isInMap(type.of));
}

/** The indexes that the classes of `lineage` declare, with those of the classes that their fields embed. */
export function declaredIndexes(
  schema: ClassSchema,
  lineage: readonly Class[],
  prefix = '',
  enclosing: readonly ClassSchema[] = [],
): PlacedIndex[] {
  const found: PlacedIndex[] = [];
  for (const { property, options } of membersOf(lineage).fields.values()) {
    const field = schema.byProperty.get(property);
    if (field === undefined) continue;
    const direction = options.index === true ? 1 : options.index === false ? undefined : options.index;
    const ordered = direction === 1 || direction === -1;
    // The server indexes _id by itself.
    if (options.unique === true && field.role !== 'id') {
      found.push({
        prefix,
        keys: { [property]: ordered ? direction : 1 },
        options: { unique: true },
        isAlsoPlain: ordered,
      });
    }
    if (direction !== undefined && !(ordered && (options.unique === true || field.role === 'id'))) {
      found.push({ prefix, keys: { [property]: direction }, options: {} });
    }

    // A class that embeds itself has endless paths; only the outermost are indexed.
    const item = itemTypeOf(field.type);
    if (item.kind !== 'embedded' || enclosing.includes(item.schema)) continue;
    const inner = item.schema;
    const own = lineageOf(inner.target);
    const variants = new Set((inner.members ?? []).flatMap(({ target }) => lineageOf(target).slice(own.length)));
    const nested = [own, ...[...variants].map((variant) => [variant])].flatMap((classes) =>
      declaredIndexes(inner, classes, `${prefix}${property}.`, [...enclosing, inner]),
    );
    if (!isInMap(field.type)) {
      found.push(...nested);
    } else if (nested.some((index) => index.options.unique === true)) {
      throw invalidModel(
        `${schema.name}.${property}`,
        `is a map of ${inner.name}, whose unique index cannot cover a map's values. Use an array, or drop the index.`,
      );
    }
  }
  for (const { indexes } of lineage.flatMap(declarationsOf)) {
    found.push(...indexes.map((index) => ({ ...index, prefix })));
  }
  return found;
}
