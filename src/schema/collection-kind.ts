import { invalidModel, refuseUnknownOptions } from './invalid-model.js';
import type { EntityOptions } from './options.js';
import type { ClassSchema, EntitySchema } from './types.js';

const GRANULARITIES: readonly unknown[] = ['seconds', 'minutes', 'hours'];
const TIMESERIES_OPTIONS = ['timeField', 'metaField', 'granularity', 'bucketMaxSpanSeconds', 'bucketRoundingSeconds'];

const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) > 0;

function cappedOf({ name }: ClassSchema, capped: NonNullable<EntityOptions['capped']>): EntitySchema['creation'] {
  const limits = typeof capped === 'object' ? capped : { size: capped };
  refuseUnknownOptions(`capped of ${name}`, limits, ['size', 'max']);
  const { size, max } = limits;
  if (isCount(size) && (max === undefined || isCount(max))) return { capped: true, size, ...(max && { max }) };
  throw invalidModel(name, 'has a capped with no valid size. Give whole numbers, as in { size: 1_000_000, max: 100 }.');
}

function timeseriesOf(shape: ClassSchema, options: EntityOptions): EntitySchema['creation'] {
  const { timeseries, expireAfterSeconds } = options as Required<EntityOptions>;
  refuseUnknownOptions(`timeseries of ${shape.name}`, timeseries, TIMESERIES_OPTIONS);
  const need = (holds: boolean, problem: string): void => {
    if (!holds) throw invalidModel(shape.name, problem);
  };
  const { timeField, metaField, granularity } = timeseries;
  const time = shape.byProperty.get(timeField);
  need(time?.type.kind === 'date', 'has a timeField that is no Date field. Name the property of one.');
  const meta = metaField === undefined ? undefined : shape.byProperty.get(metaField);
  need(
    metaField === undefined || (meta !== undefined && meta !== time && meta.stored !== '_id'),
    'has a metaField that is no field, or is the id or the time. Name another property.',
  );
  need(
    granularity === undefined || GRANULARITIES.includes(granularity),
    `has an unknown granularity. Use one of: ${GRANULARITIES.join(', ')}.`,
  );
  const lifetime: unknown = expireAfterSeconds;
  need(lifetime === undefined || isCount(lifetime), 'has an invalid expireAfterSeconds. Give a whole number.');
  return {
    timeseries: { ...timeseries, timeField: time?.stored as string, ...(meta && { metaField: meta.stored }) },
    ...(lifetime !== undefined && { expireAfterSeconds }),
  };
}

/** The options with which the collection must be created; undefined for an ordinary collection. */
export function creationOf(shape: ClassSchema, options: EntityOptions): EntitySchema['creation'] {
  const { capped, timeseries, expireAfterSeconds } = options;
  if (capped !== undefined && timeseries !== undefined)
    throw invalidModel(shape.name, 'is both capped and a time series. Keep one.');
  if (timeseries !== undefined) return timeseriesOf(shape, options);
  if (expireAfterSeconds !== undefined) {
    throw invalidModel(shape.name, 'has expireAfterSeconds but is no time series. Put that option on an @Index.');
  }
  return capped === undefined ? undefined : cappedOf(shape, capped);
}
