import type { Document } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import { aggregateCommand, checkPipeline, type CursorCommand } from '../../gateway/index.js';
import { implicitFilterOf } from '../../query/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { type AggregateOptions, checkSwitches } from '../options.js';
import { refuseUnguardedOutput } from '../foreign-keys/guard.js';
import { confinePipeline } from '../tenancy/pipeline.js';
import { narrowed, reportIn } from './stages.js';

/** A pipeline over the model's own documents: those of its tenant and variant that are not soft-deleted. */
export function scopedAggregate(
  target: ModelTarget,
  pipeline: readonly Document[],
  given: AggregateOptions = {},
): CursorCommand {
  if (typeof given !== 'object' || (given as unknown) === null) {
    throw new TacitError('INVALID_ARGUMENT', 'The options of aggregate must be an object, or left out.');
  }
  checkSwitches('aggregate', given);
  const { withDeleted = false, ...options } = given;
  const [first = {}] = checkPipeline(pipeline);
  if ('$changeStream' in first) {
    throw new TacitError('INVALID_ARGUMENT', 'A pipeline with $changeStream has no end. Use watch() instead.');
  }
  const scope = implicitFilterOf(target.schema, withDeleted);
  refuseUnguardedOutput(pipeline);
  const stages = confinePipeline(target, pipeline);
  const isWhole = scope === undefined || reportIn(stages) !== undefined;
  return aggregateCommand(target, isWhole ? stages : narrowed(stages, scope), options);
}
