import type { Document } from 'mongodb';
import { TacitError } from '../errors/index.js';
import { notInTransaction } from './call-options.js';
import type { CollectionTarget, Target } from './command.js';
import { scopeFor } from './send.js';
import type { CursorCommand } from './stream.js';

export function checkPipeline(pipeline: unknown): readonly Document[] {
  if (Array.isArray(pipeline) && pipeline.every((stage) => typeof stage === 'object' && stage !== null))
    return pipeline as Document[];
  throw new TacitError('INVALID_ARGUMENT', 'A pipeline must be an array of stages, such as [{ $match: { … } }].');
}

/** Whether a pipeline writes. Throws if the ambient transaction could not run it. */
export function pipelineAccess(target: Target, pipeline: readonly Document[]): 'read' | 'write' {
  const stage = ['$out', '$merge', '$changeStream'].find((name) => pipeline.some((step) => name in step));
  if (stage !== undefined && scopeFor(target) !== undefined) {
    throw notInTransaction(
      `MongoDB cannot run ${stage} in a transaction`,
      'Run the pipeline after the commit, with db.afterCommit(fn), or apart with db.outside(fn).',
    );
  }
  return stage === '$out' || stage === '$merge' ? 'write' : 'read';
}

export function aggregateCommand(
  target: CollectionTarget,
  pipeline: readonly Document[],
  options: Document | undefined,
): CursorCommand {
  return {
    operation: 'aggregate',
    target,
    access: pipelineAccess(target, checkPipeline(pipeline)),
    options,
    input: pipeline,
    open: (all) => target.namespace.collection.aggregate([...pipeline], all),
  };
}
