import type { Document } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import { aggregateCommand, checkPipeline, type CursorCommand } from '../../gateway/index.js';
import { implicitFilterOf } from '../../query/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { type AggregateOptions, checkSwitches } from '../options.js';

/** Stages that the server allows only at the start, and that yield the collection's documents. */
const LEADING = ['$geoNear', '$search', '$vectorSearch'];
/** Stages that yield something else, which the model's conditions do not apply to. */
const FOREIGN = ['$collStats', '$indexStats', '$planCacheStats', '$searchMeta', '$listSearchIndexes'];

/** A pipeline over the model's own documents: those of its variant that are not soft-deleted. */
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
  if (scope === undefined || FOREIGN.some((stage) => stage in first))
    return aggregateCommand(target, pipeline, options);
  // A $match may hold $text, which must come first too. The server merges it with the next.
  const at = '$match' in first || LEADING.some((stage) => stage in first) ? 1 : 0;
  return aggregateCommand(target, pipeline.toSpliced(at, 0, { $match: scope }), options);
}
