import { type FieldType, itemTypeOf } from '../../schema/index.js';
import { FREE_FORM_ELEMENTS } from './free-form-codec.js';
import { describeType } from './scalar-codecs.js';
import { LoadedSubdocument } from '../stamps.js';
import { castOrKeep, type CodecLookup, Mismatch, storeChild, type TypeCodec, within } from './type-codec.js';
import { isList, isPlain } from '../values.js';
import { fingerprint } from '../diff/fingerprint.js';
import { type Elements, printOfEncoded, quietly, storeElements } from './elements.js';
import { VALUE_SIZE } from '../validation/walk.js';

function elementsOf(type: FieldType & { kind: 'array' }, element: TypeCodec): Elements {
  const { kind } = type.of;
  // A converter may not give the same stored form twice, so its elements are compared as the program sees them.
  const printOfItem = (item: unknown): string | undefined =>
    typeof item !== 'object' && kind === 'custom' ? fingerprint(item) : printOfEncoded(element, item);
  const isCopy = (item: unknown): boolean => kind === 'embedded' && isPlain(item);

  return {
    // The undeclared fields of an instance are its own.
    inherits: itemTypeOf(type).kind !== 'embedded',
    isKept: (item, stored) => element.same(item, stored),
    same: (item, stored) => element.same(isCopy(item) ? quietly((walk) => element.cast(item, walk)) : item, stored),
    printOfItem,
    printOfStored: kind === 'custom' ? (stored) => printOfItem(element.load(stored, false)) : fingerprint,
    store(items, at, before, walk, rule) {
      const item = items[at];
      const stored = storeChild(element, items, at, item, before, walk, rule);
      // A plain copy of an element that has not changed stands for that element.
      if (stored === before && isCopy(item) && isPlain(before)) LoadedSubdocument.set(items[at] as object, before);
      return stored;
    },
  };
}

export function arrayCodec(type: FieldType & { kind: 'array' }, codecFor: CodecLookup): TypeCodec {
  const element = codecFor(type.of);
  // An array and an embedded instance note their own origins.
  const notesOrigins = type.of.kind === 'map' || type.of.kind === 'object';
  const elements = type.of.kind === 'object' ? FREE_FORM_ELEMENTS : elementsOf(type, element);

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
      LoadedSubdocument.set(items, stored);
      for (i = 0; notesOrigins && i < items.length; i++) {
        const origin = stored[i];
        if (isPlain(origin)) LoadedSubdocument.set(items[i] as object, origin);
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

    store: (items: unknown[], before, walk, rule) => storeElements(items, before, walk, elements, rule),
  };
}
