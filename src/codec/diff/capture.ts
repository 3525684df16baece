import type { ClassSchema, FieldSchema, FieldType } from '../../schema/index.js';
import { codecFor } from '../codecs.js';
import { SetValues } from '../set-values.js';
import { Defaults } from '../stamps.js';
import { sameStored } from './same-stored.js';
import { bsonTypeOf, type Doc, isDate, isList, isMap } from '../values.js';
import { type Container, instancesOf, LIST, MAP, PLAIN, typeWithin } from './containers.js';
import { MAX_DEPTH, Walk } from '../validation/walk.js';

/**
 * A value as it was at one moment. Restoring puts the old content back into the same objects, so embedded instances
 * keep their class, their #private state, their loaded relations and their undeclared stored fields.
 */
export interface Memento {
  restore(done: Set<Memento>): unknown;
  /** `assumed` holds the comparisons under way, which ends the descent into a cyclic value. */
  matches(value: unknown, assumed: Map<Memento, unknown>): boolean;
}

/** The values of an instance's declared fields at one moment, by property. */
export type Captured = ReadonlyMap<string, Memento>;

function containerMemento(original: object, container: Container, children: Map<unknown, Memento>): Memento {
  const memento: Memento = {
    restore(done) {
      if (done.has(memento)) return original;
      done.add(memento);
      const entries = new Map([...children].map(([key, child]) => [key, child.restore(done)]));
      if (!Object.isFrozen(original) || isMap(original)) container.write(original as never, entries);
      return original;
    },
    matches(value, assumed) {
      if (assumed.has(memento) && assumed.get(memento) === value) return true;
      assumed.set(memento, value);
      const entries = container.read(value);
      if (entries?.size !== children.size) return false;
      for (const [key, child] of children)
        if (!entries.has(key) || !child.matches(entries.get(key), assumed)) return false;
      return true;
    },
  };
  return memento;
}

/** Only the converter knows what is inside a custom value, so it is kept in stored form. */
function customMemento(original: object, type: FieldType): Memento | undefined {
  const codec = codecFor(type);
  const walk = Walk.quiet();
  const stored = walk.run(() => codec.store(original, undefined, walk, undefined));
  if (walk.failures > 0) return undefined;
  return {
    restore: () => (codec.same(original, stored) ? original : codec.load(stored, false)),
    matches: (value) => codec.same(value, stored),
  };
}

function leafMemento(original: unknown): Memento {
  if (isDate(original)) {
    const time = original.getTime();
    return {
      restore() {
        original.setTime(time);
        return original;
      },
      matches: (value) => isDate(value) && Object.is(value.getTime(), time),
    };
  }
  if (Buffer.isBuffer(original)) {
    const bytes = Buffer.from(original);
    return {
      restore() {
        original.set(bytes);
        return original;
      },
      matches: (value) => sameStored(value, bytes),
    };
  }
  return {
    restore: () => original,
    matches: (value) =>
      value === original ||
      Object.is(value, original) ||
      (bsonTypeOf(original) !== undefined && sameStored(original, value)),
  };
}

/** A value that is put back must not go through its setter a second time, nor miss the setter. */
export function withSetValues(holder: object, field: FieldSchema | undefined, memento: Memento): Memento {
  if (field?.rules.set === undefined) return memento;
  const items = SetValues.get(holder, field.property);
  return {
    ...memento,
    restore(done) {
      SetValues.set(holder, field.property, items);
      return memento.restore(done);
    },
  };
}

function remember(value: unknown, type: FieldType | undefined, seen: Map<object, Memento>, depth: number): Memento {
  // What lies deeper than the limit cannot be saved, so it need not be restored.
  if (typeof value !== 'object' || value === null || depth > MAX_DEPTH) return leafMemento(value);
  const known = seen.get(value) ?? (type?.kind === 'custom' ? customMemento(value, type) : undefined);
  if (known !== undefined) return known;
  const embedded = type?.kind === 'embedded' && value instanceof type.schema.target;
  const container = embedded ? instancesOf(type) : isList(value) ? LIST : isMap(value) ? MAP : PLAIN;
  const entries = container.read(value);
  if (entries === undefined) return leafMemento(value);
  const children = new Map<unknown, Memento>();
  const memento = containerMemento(value, container, children);
  seen.set(value, memento);
  for (const [key, item] of entries) {
    const field = embedded ? type.schema.byProperty.get(key as string) : undefined;
    children.set(key, withSetValues(value, field, remember(item, typeWithin(type, key), seen, depth + 1)));
  }
  return memento;
}

/** Leaves out what a container holds. */
export function rememberItself(value: unknown, type: FieldType | undefined): Memento {
  const isCustom = type?.kind === 'custom' && typeof value === 'object' && value !== null;
  return (isCustom ? customMemento(value, type) : undefined) ?? leafMemento(value);
}

export function rememberDeeply(value: unknown, type: FieldType | undefined): Memento {
  return remember(value, type, new Map(), 1);
}

/** A default that is put back must not pass for an edit, though a load has found a stored value meanwhile. */
function withDefault(holder: object, { property }: FieldSchema, memento: Memento): Memento {
  const filled = Defaults.get(holder, property);
  return {
    ...memento,
    restore(done) {
      Defaults.set(holder, property, filled);
      return memento.restore(done);
    },
  };
}

export function capture(instance: Doc, fields: readonly FieldSchema[]): Captured {
  const seen = new Map<object, Memento>();
  return new Map(
    fields.map((field) => [
      field.property,
      withDefault(
        instance,
        field,
        withSetValues(instance, field, remember(instance[field.property], field.type, seen, 1)),
      ),
    ]),
  );
}

export function restore(instance: Doc, captured: Captured, fields: readonly { property: string }[]): void {
  const done = new Set<Memento>();
  for (const { property } of fields) {
    const value = captured.get(property)?.restore(done);
    if (!Object.is(instance[property], value)) instance[property] = value;
  }
}

/** Adds the instance's relations to `captured`, since a save stores the key of an assigned relation. */
export function withRelations(captured: Captured, instance: Doc, { relations }: ClassSchema): Captured {
  if (relations.size === 0) return captured;
  const mementos = [...relations.keys()].map(
    (property) => [property, rememberDeeply(instance[property], undefined)] as const,
  );
  return new Map([...captured, ...mementos]);
}

export function changedSince(instance: Doc, captured: Captured, fields: readonly FieldSchema[]): FieldSchema[] {
  return fields.filter(({ property }) => captured.get(property)?.matches(instance[property], new Map()) !== true);
}
