import type { Document } from 'mongodb';
import { type ByteLoader, byteLoaderOf, codecOf, pack, type Selection, unpack } from '../../codec/index.js';
import { documentKey, scopeFor } from '../../gateway/index.js';
import { type EntitySchema, variantsOf } from '../../schema/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { runHooks } from '../hooks.js';
import { entitySchemaOf, type Instance, sourceOf, track } from '../instance/state.js';

/** Tracked instances of documents that have just been read, decoded or as bytes. Each becomes its instance's snapshot. */
export function hydrate(target: ModelTarget, documents: readonly Document[], selection?: Selection): Instance[] {
  const codec = codecOf(target.schema);
  const source = sourceOf(target, selection);
  const instances = new Array<Instance>(documents.length);
  let loadBytes: ByteLoader | undefined;
  for (let index = 0; index < documents.length; index++) {
    let document = documents[index] as Document;
    let instance: object | undefined;
    if (ArrayBuffer.isView(document)) {
      const packed = pack(document as Buffer);
      instance = (loadBytes ??= byteLoaderOf(target.schema, selection))(packed);
      if (instance !== undefined) track(instance, source, packed);
      else document = unpack(packed, target.namespace.collection.bsonOptions.enableUtf8Validation !== false);
    }
    if (instance === undefined) track((instance = codec.hydrate(document, selection)), source, document);
    instances[index] = instance as Instance;
  }
  if (documents.length === 1) {
    const only = documents[0] as Document;
    const keyOf = (): string =>
      documentKey(target, (ArrayBuffer.isView(only) ? unpack(pack(only as Buffer)) : only)._id);
    scopeFor(target)?.attempt.writeSet.noteLoaded(target.namespace.key, keyOf);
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
