import { codecOf, type Validation } from '../../codec/index.js';
import type { Binding, ModelTarget } from '../target/resolver.js';
import { entitySchemaOf, type Instance, noteBirth, stateOf, type Subject } from './state.js';

/** A new instance from `input`. What is wrong with that goes to `check`. */
export function newSubject(target: ModelTarget, input: unknown, check: Validation): Subject {
  const instance = codecOf(target.schema).build(input, check) as Instance;
  noteBirth(instance);
  return { instance, state: stateOf(instance), schema: entitySchemaOf(instance, target.schema), target };
}

/** An instance goes back to where it came from, and a new one to where `binding` points now. */
export function subjectOf(binding: Binding, instance: unknown): Subject {
  const schema = entitySchemaOf(instance, binding.schema);
  const state = stateOf(instance as object);
  return { instance: instance as Instance, state, schema, target: state.origin?.target ?? binding.target() };
}
