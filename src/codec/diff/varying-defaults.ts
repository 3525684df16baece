import { type FieldType, itemTypeOf } from '../../schema/index.js';
import type { ClassCodec } from '../class-codec.js';
import { classCodecOf } from '../codecs.js';
import { memberFor } from '../types/family-codec.js';
import type { FieldCodec } from '../field-codec.js';
import { type Doc, getOwn, isList, isMap, isPlain, setOwn } from '../values.js';
import { Owners } from './owners.js';
import type { Provenance } from './provenance.js';

const reachable = new WeakMap<ClassCodec, FieldCodec[]>();

/** Whether any load has filled a default into the class or a class that it embeds. If not, a save need not look. */
export function mayHoldDefaults(root: ClassCodec): boolean {
  let fields = reachable.get(root);
  if (fields === undefined) {
    const classes = new Set([root]);
    for (const codec of classes) {
      for (const { field } of codec.fields) {
        const item = itemTypeOf(field.type);
        if (item.kind === 'embedded')
          for (const schema of item.schema.members ?? [item.schema]) classes.add(classCodecOf(schema));
      }
    }
    reachable.set(root, (fields = [...classes].flatMap((codec) => codec.fields)));
  }
  return fields.some(({ hasFilledDefault }) => hasFilledDefault);
}

function fillList(of: FieldType, items: unknown[], stored: unknown[], provenance: Provenance): unknown[] {
  const filled = stored.map((item, at) => fillValue(of, items[at], item, provenance));
  if (filled.every((item, at) => item === stored[at])) return stored;
  provenance.inherit(filled, stored);
  Owners.set(filled, items);
  return filled;
}

function fillMap(of: FieldType, map: Map<unknown, unknown>, stored: Doc, provenance: Provenance): Doc {
  let filled = stored;
  for (const [key, item] of map as Map<string, unknown>) {
    const value = fillValue(of, item, getOwn(stored, key), provenance);
    if (value === getOwn(stored, key)) continue;
    if (filled === stored) provenance.inherit((filled = { ...stored }), stored);
    setOwn(filled, key, value);
  }
  return filled;
}

function fillValue(type: FieldType, value: unknown, stored: unknown, provenance: Provenance): unknown {
  if (itemTypeOf(type).kind !== 'embedded') return stored;
  if (type.kind === 'array')
    return isList(value) && isList(stored) ? fillList(type.of, value, stored, provenance) : stored;
  if (!isPlain(stored) || typeof value !== 'object' || value === null) return stored;
  if (type.kind === 'embedded')
    return withVaryingDefaults(
      classCodecOf(memberFor(type.schema, value as Doc) ?? type.schema),
      value as Doc,
      stored,
      provenance,
    );
  return type.kind === 'map' && isMap(value) ? fillMap(type.of, value, stored, provenance) : stored;
}

/**
 * `stored`, the encoded `instance`, with the defaults that it lacks and that a reload would not give again, such as a
 * UUID or the time. Gives `stored` itself if there are none.
 */
export function withVaryingDefaults(codec: ClassCodec, instance: Doc, stored: Doc, provenance: Provenance): Doc {
  let filled = stored;
  const fills = new Set<string>();
  for (const field of codec.fields) {
    const old = stored[field.stored];
    let value: unknown;
    if (old !== undefined && old !== null)
      value = fillValue(field.field.type, instance[field.property], old, provenance);
    else {
      const shown = field.shownDefault(instance, old);
      if (shown === undefined || !codec.initial.varies(field.stored, shown)) continue;
      value = shown;
      fills.add(field.stored);
    }
    if (value === old) continue;
    if (filled === stored) provenance.inherit((filled = { ...stored }), stored);
    filled[field.stored] = value;
  }
  if (fills.size > 0) provenance.fills.set(filled, fills);
  return filled;
}
