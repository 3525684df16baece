import type { FieldType } from '../../schema/index.js';
import { EXACT_CODEC } from './free-form-codec.js';
import { sameStored } from '../diff/same-stored.js';
import { describeType } from './scalar-codecs.js';
import { type CodecLookup, Mismatch, type TypeCodec } from './type-codec.js';
import { isDate, isList, isPlain } from '../values.js';
import { UNCASTABLE, type Walk } from '../validation/walk.js';

function couldBeJson(value: unknown): boolean {
  return typeof value !== 'object' || isPlain(value) || isList(value) || isDate(value);
}

export function customCodec(type: FieldType & { kind: 'custom' }, codecFor: CodecLookup): TypeCodec {
  const { converter, storedAs } = type;
  const inner = storedAs === undefined ? EXACT_CODEC : codecFor(storedAs);

  function refuse(error: unknown, walk: Walk): typeof UNCASTABLE {
    const reason = error instanceof Error && !walk.secret ? ` (${error.message})` : '';
    return walk.fail(`must be ${describeType(type)}${reason}`);
  }

  function load(stored: unknown): unknown {
    const loaded = inner.load(stored, false);
    try {
      return converter.fromStored(loaded);
    } catch (error) {
      throw new Mismatch(describeType(type), stored, error);
    }
  }

  return {
    load,

    same(value, stored) {
      try {
        if (value === undefined || value === null) return load(stored) === value;
        const converted = converter.toStored(value);
        if (inner.same(converted, stored)) return true;
        // A converter may not give back the very form that it read: it may normalise it, or encrypt with a fresh nonce.
        const loaded = load(stored);
        return value === loaded || sameStored(converted, converter.toStored(loaded));
      } catch {
        return false;
      }
    },

    cast(value, walk) {
      if (value === undefined || value === null) return walk.expected(describeType(type), value);
      if (walk.source !== 'json' || !couldBeJson(value)) return value;
      const failures = walk.failures;
      const stored = inner.cast(value, walk);
      if (walk.failures > failures) return UNCASTABLE;
      try {
        return converter.fromStored(stored);
      } catch (error) {
        return refuse(error, walk);
      }
    },

    store(value, _before, walk) {
      let converted: unknown;
      try {
        converted = converter.toStored(value);
      } catch (error) {
        return refuse(error, walk);
      }
      const cast = inner.cast(converted, walk);
      return cast === UNCASTABLE ? cast : inner.store(cast, undefined, walk, undefined);
    },
  };
}
