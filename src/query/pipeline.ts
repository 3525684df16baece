import type { Document } from 'mongodb';
import type { Validation } from '../codec/index.js';
import type { EntitySchema } from '../schema/index.js';
import { renameReferences, storedOrAsWritten } from './expression.js';
import { type Guard, guardingStage } from './guards/guard.js';
import { creationGuards, pipelineGuards } from './guards/pipeline-guards.js';
import { resolvePath } from './path.js';
import { checkWritable, reservedFields } from './reserved.js';
import { checkRemovable } from './update-operators.js';
import { insertDefaults, type Write } from './upsert.js';
import { checkData, invalidUpdate, isPlainObject, quote } from './values.js';

/**
 * Compiles an update pipeline. Declared paths get their stored names and other paths stay as written, so that a
 * pipeline can read a field that the model no longer has. `upsertFilter` is given for an upsert.
 */
export function compilePipeline(
  schema: EntitySchema,
  stages: readonly unknown[],
  check: Validation,
  upsertFilter: Document | undefined,
  touch: boolean,
): { update: Document[]; resultGuards: Guard[] } {
  const label = `The pipeline for ${schema.name}`;
  if (stages.length === 0) throw invalidUpdate(`${label} is empty. Give it a stage.`);
  checkData(stages, label);

  const rename = (path: string): string => storedOrAsWritten(schema, path);
  const writes: Write[] = [];
  const write = (path: string, effect: Write['effect']): string => {
    const stored = rename(path);
    checkWritable(schema, stored);
    writes.unshift({ stored, effect, positional: false });
    return stored;
  };
  const remove = (path: unknown): string => {
    if (typeof path !== 'string') throw invalidUpdate(`${label} has an $unset that is not a path. Pass strings.`);
    if (schema.byProperty.has(path.split('.', 1)[0]!)) {
      checkRemovable({ operator: '$unset', path, at: resolvePath(schema, path), check });
    }
    return write(path, 'removes');
  };
  const asStored = (names: readonly string[]): Document => Object.fromEntries(names.map((name) => [name, `$${name}`]));
  const kept = asStored(reservedFields(schema).map(([stored]) => stored));
  const keptUnlessGiven = asStored(
    [schema.createdAt, schema.deletedAt, touch ? undefined : schema.updatedAt].flatMap((field) => field?.stored ?? []),
  );

  const pipeline = stages.map((stage): Document => {
    const [entry, extra] = isPlainObject(stage) ? Object.entries<unknown>(stage) : [];
    if (entry === undefined || extra !== undefined) {
      throw invalidUpdate(`${label} has a stage that is not an object with one key. Write each like { $set: { … } }.`);
    }
    const [name, body] = entry;
    if (name === '$unset') return { $unset: [body].flat().map(remove) };
    if ((name === '$set' || name === '$addFields') && isPlainObject(body)) {
      const fields = Object.entries(body).map(([path, value]) => [
        write(path, 'assigns'),
        renameReferences(value, rename),
      ]);
      return { $set: Object.fromEntries(fields) as Document };
    }
    if ((name === '$replaceWith' || name === '$replaceRoot') && upsertFilter === undefined) {
      const root: unknown = name === '$replaceRoot' && isPlainObject(body) ? body.newRoot : body;
      return { $replaceWith: { $mergeObjects: [keptUnlessGiven, renameReferences(root, rename), kept] } };
    }
    throw invalidUpdate(
      `${label} cannot take this ${quote(name)} stage. ` +
        'Use $set, $addFields or $unset, or, without upsert, $replaceWith or $replaceRoot.',
    );
  });

  const replaces = pipeline.some((stage) => '$replaceWith' in stage);
  const assigned = writes.filter(({ effect }) => effect === 'assigns').map(({ stored }) => stored);
  const before = replaces ? [] : creationGuards(schema, assigned);
  const after = pipelineGuards(schema, replaces ? undefined : writes.map(({ stored }) => stored));
  const resultGuards = [...before, ...after];

  const now = new Date();
  const { version, createdAt, updatedAt } = schema;
  const last: Document = {};
  if (version !== undefined) last[version.stored] = { $add: [{ $ifNull: [`$${version.stored}`, 0] }, 1] };
  if (
    touch &&
    updatedAt !== undefined &&
    !writes.some(({ stored, effect }) => stored === updatedAt.stored && effect === 'assigns')
  ) {
    last[updatedAt.stored] = now;
  }
  if (Object.keys(last).length > 0) pipeline.push({ $set: last });
  if (before.length > 0) pipeline.unshift(guardingStage(before));
  if (after.length > 0) pipeline.push(guardingStage(after, before.length));
  if (upsertFilter === undefined) return { update: pipeline, resultGuards };

  const initial: Document = {};
  if (createdAt !== undefined) initial[createdAt.stored] = now;
  if (schema.variant !== undefined) initial[schema.typeKey] = schema.variant;
  // Defaults go in first, for the stages to read, so only a field that has none counts as supplied by a stage.
  const managed = Object.keys({ ...initial, ...last }).map((stored): Write => ({
    stored,
    effect: 'assigns',
    positional: false,
  }));
  const fresh = new schema.target() as Document;
  const supplied = writes.filter(({ stored }) => fresh[schema.byStored.get(stored)?.property ?? ''] === undefined);
  Object.assign(initial, insertDefaults(schema, upsertFilter, [...managed, ...supplied], check));

  // A pipeline has no $setOnInsert, so these fill in whatever is missing.
  const fills = Object.entries<unknown>(initial).map(([stored, value]) => [
    stored,
    { $cond: [{ $eq: [{ $type: `$${stored}` }, 'missing'] }, { $literal: value }, `$${stored}`] },
  ]);
  if (fills.length > 0) pipeline.unshift({ $set: Object.fromEntries(fills) as Document });
  return { update: pipeline, resultGuards };
}
