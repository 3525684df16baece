import { embeddedSchemaOf } from './class-schema.js';
import { embeddedRootOf, lineageOf, markOf } from './declarations.js';
import { schemaOf } from './schema-of.js';
import type { ClassSchema } from './types.js';

/** The schema of an entity or embedded instance, by its nearest decorated class; undefined for any other object. */
export function classSchemaOf(instance: object): ClassSchema | undefined {
  const prototype = Object.getPrototypeOf(instance) as object | null;
  if (prototype === null || prototype === Object.prototype) return undefined;
  const target = lineageOf(prototype.constructor).findLast((candidate) => markOf(candidate) !== undefined);
  if (target === undefined) return undefined;
  return embeddedRootOf(target) !== undefined ? embeddedSchemaOf(target) : schemaOf(target);
}
