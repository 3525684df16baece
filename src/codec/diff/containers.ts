import type { FieldType } from '../../schema/index.js';
import { type Doc, getOwn, isList, isMap, isPlain, setOwn } from '../values.js';

/** Reads and rewrites one kind of container. */
export interface Container {
  /** Undefined if `value` is not of this kind. */
  read(value: unknown): Map<unknown, unknown> | undefined;
  write(target: never, entries: Map<unknown, unknown>): void;
}

export const LIST: Container = {
  read: (value) => (isList(value) ? new Map(value.entries()) : undefined),
  write(target: unknown[], entries) {
    target.length = 0;
    for (const item of entries.values()) target.push(item);
  },
};

export const MAP: Container = {
  read: (value) => (isMap(value) ? value : undefined),
  write(target: Map<unknown, unknown>, entries) {
    target.clear();
    for (const [key, item] of entries) target.set(key, item);
  },
};

export const PLAIN: Container = {
  read: (value) => (isPlain(value) ? new Map(Object.entries(value)) : undefined),
  write(target: Doc, entries) {
    for (const key of Object.keys(target)) if (!entries.has(key)) Reflect.deleteProperty(target, key);
    for (const [key, item] of entries as Map<string, unknown>) {
      if (!Object.hasOwn(target, key) || !Object.is(target[key], item)) setOwn(target, key, item);
    }
  },
};

/** All the properties of an instance, declared or not. */
export const OWN_KEYS: Container = { ...PLAIN, read: (value) => new Map(Object.entries(value as Doc)) };

/** The fields and the relations of an embedded instance. */
export function instancesOf({ schema }: FieldType & { kind: 'embedded' }): Container {
  const properties = [...schema.byProperty.keys(), ...schema.relations.keys()];
  return {
    read: (value) =>
      value instanceof schema.target
        ? new Map(properties.map((property) => [property, getOwn(value as Doc, property)]))
        : undefined,
    write(target: Doc, entries) {
      for (const [key, item] of entries as Map<string, unknown>) if (target[key] !== item) target[key] = item;
    },
  };
}

export function typeWithin(type: FieldType | undefined, key: unknown): FieldType | undefined {
  if (type?.kind === 'embedded') return type.schema.byProperty.get(key as string)?.type;
  return type?.kind === 'array' || type?.kind === 'map' ? type.of : undefined;
}
