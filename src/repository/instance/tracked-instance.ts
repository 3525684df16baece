import { codecOf, type Validation } from '../../codec/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { homeOf } from '../target/registry.js';
import { type ModelTarget, TargetResolver } from '../target/resolver.js';
import { assertOwnTenant } from '../tenancy/instances.js';
import { entitySchemaOf, type Instance, noteBuilt, stateOf, type TrackedInstance } from './state.js';

/** A new instance from `input`. What is wrong with that goes to `check`. */
export function buildTracked(target: ModelTarget, input: unknown, check: Validation): TrackedInstance {
  const instance = codecOf(target.schema).build(input, check) as Instance;
  noteBuilt(instance);
  return { instance, state: stateOf(instance), schema: entitySchemaOf(instance, target.schema), target };
}

/** An instance goes back to where it came from, and a new one to where `binding` points now. */
export function trackedOf(resolver: TargetResolver, instance: unknown): TrackedInstance {
  const schema = entitySchemaOf(instance, resolver.schema);
  const state = stateOf(instance as object);
  if (schema.tenant !== undefined) assertOwnTenant(schema, state.stored);
  return { instance: instance as Instance, state, schema, target: state.source?.target ?? resolver.target() };
}

const homeResolvers = new WeakMap<EntitySchema, TargetResolver>();

/** Points to where the model's statics go. */
export function resolverOf(schema: EntitySchema): TargetResolver {
  let resolver = homeResolvers.get(schema);
  if (resolver === undefined) homeResolvers.set(schema, (resolver = new TargetResolver(schema, () => homeOf(schema))));
  return resolver;
}

/** As `trackedOf`, for a function that is given an instance and no repository. */
export function trackedAtHome(instance: unknown): TrackedInstance {
  return trackedOf(resolverOf(entitySchemaOf(instance)), instance);
}
