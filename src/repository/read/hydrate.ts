import type { Document } from 'mongodb';
import { codecOf, type Selection } from '../../codec/index.js';
import { documentKey, scopeFor } from '../../gateway/index.js';
import { type EntitySchema, variantsOf } from '../../schema/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { runHooks } from '../hooks.js';
import { entitySchemaOf, type Instance, sourceOf, track } from '../instance/state.js';

/** Tracked instances of documents that have just been read. Each document becomes its instance's snapshot. */
export function hydrate(target: ModelTarget, documents: readonly Document[], selection?: Selection): Instance[] {
  const codec = codecOf(target.schema);
  const source = sourceOf(target, selection);
  const instances = new Array<Instance>(documents.length);
  for (let index = 0; index < documents.length; index++) {
    const document = documents[index] as Document;
    const instance = codec.hydrate(document, selection);
    track(instance, source, document);
    instances[index] = instance as Instance;
  }
  if (documents.length === 1) {
    scopeFor(target)?.attempt.writeSet.noteLoaded(target.namespace.key, () => documentKey(target, documents[0]?._id));
  }
  return instances;
}

/** Gives a promise only if there are hooks to run. */
export function afterLoad(schema: EntitySchema, instances: readonly object[]): Promise<void> | undefined {
  const hasAny = ({ hooks }: EntitySchema): boolean => hooks.afterLoad.length > 0;
  if (!hasAny(schema) && !variantsOf(schema).some(hasAny)) return undefined;
  return (async () => {
    for (const instance of instances) await runHooks(instance, entitySchemaOf(instance, schema), 'afterLoad');
  })();
}
