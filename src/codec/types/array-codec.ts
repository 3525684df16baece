import { type FieldType, itemTypeOf } from '../../schema/index.js';
import { describeType } from './scalar-codecs.js';
import { LoadedSubdocument } from '../stamps.js';
import { castOrKeep, type CodecLookup, Mismatch, type Rule, storeChild, type TypeCodec, within } from './type-codec.js';
import { isList, isPlain } from '../values.js';
import { VALUE_SIZE, type Walk } from '../validation/walk.js';

export function arrayCodec(type: FieldType & { kind: 'array' }, codecFor: CodecLookup): TypeCodec {
  const element = codecFor(type.of);
  const holdsInstances = itemTypeOf(type).kind === 'embedded';

  function storeValue(items: unknown[], i: number, before: unknown, walk: Walk, rule: Rule | undefined): unknown {
    if (before !== undefined && element.same(items[i], before)) return before;
    return storeChild(element, items, i, items[i], before, walk, rule);
  }

  /** An instance may have moved, so its undeclared fields come from its own origin and not from its position. */
  function storeInstance(items: unknown[], i: number, before: unknown, walk: Walk): unknown {
    const item = items[i];
    const { rules, requires } = walk;
    if (before !== undefined && element.same(item, before)) walk.rules = walk.requires = false;
    const stored = storeChild(element, items, i, item, undefined, walk, undefined);
    walk.rules = rules;
    walk.requires = requires;
    // A plain copy of an element has no origin; unchanged and in its old place, it stands for that element.
    if (type.of.kind !== 'embedded' || !isPlain(before) || !isPlain(item) || !element.same(items[i], before))
      return stored;
    LoadedSubdocument.set(items[i] as object, before);
    return before;
  }

  return {
    load(stored, partial) {
      if (!isList(stored)) throw new Mismatch(describeType(type), stored);
      const items = stored.slice();
      let i = 0;
      try {
        for (; i < items.length; i++) items[i] = element.load(items[i], partial);
      } catch (error) {
        throw within(error, i);
      }
      return items;
    },

    same(value, stored) {
      if (!isList(value) || !isList(stored) || value.length !== stored.length) return false;
      for (let i = 0; i < value.length; i++) if (!element.same(value[i], stored[i])) return false;
      return true;
    },

    cast(value, walk) {
      if (!isList(value)) return walk.expected(describeType(type), value);
      if (!walk.copies) return value;
      const items = value.slice();
      const level = walk.open();
      walk.size += items.length * VALUE_SIZE;
      for (let i = 0; i < items.length; i++) {
        walk.keys[level] = i;
        items[i] = castOrKeep(element, items[i], walk);
      }
      walk.depth = level;
      return items;
    },

    store(items: unknown[], before, walk, rule) {
      const previous = walk.tracks && isList(before) ? before : undefined;
      const stored = new Array<unknown>(items.length);
      const level = walk.open();
      walk.size += items.length * VALUE_SIZE;
      for (let i = 0; i < items.length; i++) {
        walk.keys[level] = i;
        stored[i] = holdsInstances
          ? storeInstance(items, i, previous?.[i], walk)
          : storeValue(items, i, previous?.[i], walk, rule);
      }
      walk.depth = level;
      return stored;
    },
  };
}
