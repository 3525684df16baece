import type { ClassSchema, FieldSchema, FieldType } from './types.js';

export interface StoredPath {
  readonly path: string;
  readonly type: FieldType;
  /** Whether a valid document may have no value here. */
  readonly mayLack: boolean;
  /** Whether the path may be there and yet hold no value: `null`, or an empty array. */
  readonly mayBeEmpty: boolean;
}

function elementOf(type: FieldType): FieldType {
  return type.kind === 'array' ? elementOf(type.of) : type;
}

function canBeEmpty({ nullable, type }: FieldSchema): boolean {
  return nullable || (type.kind === 'custom' ? type.storedAs : type)?.kind === 'array';
}

/** Turns a dotted property path into a stored one; undefined if it names no field. `$**` may end it. */
export function storedPathOf(schema: ClassSchema, propertyPath: string): StoredPath | undefined {
  const stored: string[] = [];
  const segments = propertyPath.split('.');
  let type: FieldType = { kind: 'embedded', schema };
  let mayLack = false;
  let mayBeEmpty = false;
  for (const [position, segment] of segments.entries()) {
    let name = segment;
    const holder = elementOf(type);
    if (segment === '') return undefined;
    if (segment === '$**' && position === segments.length - 1) {
      type = { kind: 'object' };
    } else if (type.kind === 'array' && /^\d+$/.test(segment)) {
      type = type.of;
    } else if (holder.kind === 'embedded') {
      const field = holder.schema.byProperty.get(segment);
      if (field === undefined) return undefined;
      name = field.stored;
      type = field.type;
      // Each variant of an embedded class may declare the field in its own way, or not at all.
      const declared = (holder.schema.members ?? [holder.schema]).map(({ byProperty }) => byProperty.get(segment));
      mayBeEmpty = declared.some((own) => own !== undefined && canBeEmpty(own));
      mayLack ||= mayBeEmpty || declared.some((own) => own?.optional !== false);
    } else if (holder.kind === 'map' || holder.kind === 'object' || holder.kind === 'custom') {
      type = holder.kind === 'map' ? holder.of : { kind: 'object' };
      mayLack = mayBeEmpty = true;
    } else {
      return undefined;
    }
    stored.push(name);
  }
  const item = elementOf(type);
  return {
    path: stored.join('.'),
    type: item.kind === 'custom' ? elementOf(item.storedAs ?? item) : item,
    mayLack,
    mayBeEmpty,
  };
}
