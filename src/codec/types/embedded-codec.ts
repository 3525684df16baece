import type { FieldType } from '../../schema/index.js';
import type { ClassCodec } from '../class-codec.js';
import { classTestOf } from '../generated/class-test.js';
import { describeType } from './scalar-codecs.js';
import { LoadedSubdocument } from '../stamps.js';
import { Mismatch, type TypeCodec } from './type-codec.js';
import { bsonTypeOf, type Doc, isPlain } from '../values.js';

/** Whether `value` can give an instance its fields by its own keys, as a plain object or a DTO can. */
export function isRecord(value: unknown): value is Doc {
  return isPlain(value) || (Object.prototype.toString.call(value) === '[object Object]' && !bsonTypeOf(value));
}

/** `classCodec` is called at first use, since a class may embed itself. */
export function embeddedCodec(type: FieldType & { kind: 'embedded' }, classCodec: () => ClassCodec): TypeCodec {
  const { target } = type.schema;
  const prototype = target.prototype as object;
  let prepared: ClassCodec | undefined;

  // A subclass does not count: its further fields would be dropped without a word.
  const isInstance = classTestOf(target);
  const isLiteral = classTestOf(Object);

  return {
    load(stored, partial) {
      if (!isPlain(stored)) throw new Mismatch(describeType(type), stored);
      const codec = (prepared ??= classCodec());
      const instance = codec.create();
      codec.load(instance, stored, partial);
      if (!partial) LoadedSubdocument.set(instance, stored);
      return instance;
    },

    same: (value, stored) => isInstance(value) && isPlain(stored) && (prepared ??= classCodec()).same(value, stored),

    cast(value, walk) {
      if (isInstance(value)) return value;
      if (!isLiteral(value) && !isRecord(value)) return walk.expected(describeType(type), value);
      const codec = (prepared ??= classCodec());
      // An operand means what it says, with no defaults added.
      const instance = walk.source === 'filter' ? (Object.create(prototype) as Doc) : codec.create();
      codec.assign(instance, value, walk);
      return instance;
    },

    store(instance: Doc, before, walk) {
      const codec = (prepared ??= classCodec());
      if (walk.tracks && isPlain(before)) return codec.update(instance, before, walk);
      const { provenance } = walk;
      const base = provenance?.baseOf(instance);
      if (provenance === undefined || !isPlain(base)) {
        const origin = LoadedSubdocument.of(instance);
        return codec.store(instance, origin && { ...origin }, walk);
      }
      const stored = codec.update(instance, base, walk);
      provenance.bases.set(stored, base);
      return stored;
    },
  };
}
