import type { FieldType } from '../../schema/index.js';
import { isPrototypeKey } from './free-form-codec.js';
import { describeType } from './scalar-codecs.js';
import { castOrKeep, type CodecLookup, Mismatch, storeChild, type TypeCodec, within } from './type-codec.js';
import { type Doc, documentOf, getOwn, isMap, isPlain, setOwn } from '../values.js';
import { VALUE_SIZE } from '../validation/walk.js';

export function mapCodec(type: FieldType & { kind: 'map' }, codecFor: CodecLookup): TypeCodec {
  const item = codecFor(type.of);

  return {
    load(stored, partial) {
      const document = documentOf(stored);
      if (document === undefined) throw new Mismatch(describeType(type), stored);
      const map = new Map<string, unknown>();
      for (const key of Object.keys(document)) {
        try {
          map.set(key, item.load(document[key], partial));
        } catch (error) {
          throw within(error, key);
        }
      }
      return map;
    },

    same(value, stored) {
      const document = documentOf(stored);
      if (!isMap(value) || document === undefined) return false;
      const keys = Object.keys(document);
      if (keys.length !== value.size) return false;
      for (const key of keys) if (!value.has(key) || !item.same(value.get(key), document[key])) return false;
      return true;
    },

    cast(value, walk) {
      if (value instanceof Map && !walk.copies) return value as unknown;
      const plain = isPlain(value);
      if (!plain && !isMap(value)) return walk.expected(describeType(type), value);
      const map = new Map<unknown, unknown>();
      const level = walk.open();
      for (const [key, entry] of plain ? Object.entries(value) : value) {
        if (!walk.allowsKey(key, level)) continue;
        walk.keys[level] = key;
        walk.size += VALUE_SIZE;
        if (plain && walk.source === 'filter' && isPrototypeKey(key)) walk.fail('is a prototype key');
        else map.set(key, castOrKeep(item, entry, walk));
      }
      walk.depth = level;
      return map;
    },

    store(map: Map<unknown, unknown>, before, walk, rule) {
      const previous = walk.tracks ? documentOf(before) : undefined;
      const stored: Doc = {};
      const level = walk.open();
      for (const [key, value] of map) {
        if (!walk.allowsKey(key, level)) continue;
        walk.keys[level] = key;
        walk.size += key.length + VALUE_SIZE;
        const old = previous && getOwn(previous, key);
        const unchanged = old !== undefined && item.same(value, old);
        setOwn(stored, key, unchanged ? old : storeChild(item, map, key, value, old, walk, rule));
      }
      walk.depth = level;
      return stored;
    },
  };
}
