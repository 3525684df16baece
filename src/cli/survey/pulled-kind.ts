import type { Collection, TimeSeriesCollectionOptions } from 'mongodb';
import type { InferredClass } from './infer.js';
import type { Shape } from './shape.js';

/** The options that make a collection a time series or a capped collection. */
interface Kind {
  readonly timeseries?: TimeSeriesCollectionOptions;
  readonly expireAfterSeconds?: unknown;
  readonly capped?: boolean;
  readonly size?: unknown;
  readonly max?: unknown;
}

export function kindOf(collection: Collection): Promise<Kind> {
  return collection.options();
}

/** A time series must declare its time and its meta field, even if no document has shown them. */
export function addKindFields(root: Shape, { timeseries }: Kind): void {
  if (timeseries === undefined) return;
  const time = root.field(timeseries.timeField);
  if (time.count === 0) time.types.set('date', 1);
  if (timeseries.metaField !== undefined) root.field(timeseries.metaField);
}

/** The options of `@Entity` that create such a collection; undefined for an ordinary one. */
export function entityOptions(kind: Kind, { fields }: InferredClass): object | undefined {
  const [size, max, lifetime] = [kind.size, kind.max, kind.expireAfterSeconds].map((value) => Number(value ?? 0));
  if (kind.capped === true) return { capped: { size, ...((max as number) > 0 && { max }) } };
  if (kind.timeseries === undefined) return undefined;
  const { timeField, metaField, granularity, bucketMaxSpanSeconds, bucketRoundingSeconds } = kind.timeseries;
  const [time, meta] = [timeField, metaField].map((name) => fields.find(({ stored }) => stored === name));
  if (time?.type.kind !== 'scalar') return undefined;
  // The server also lists the span that a granularity implies, but does not take the two together.
  const buckets = granularity === undefined ? { bucketMaxSpanSeconds, bucketRoundingSeconds } : { granularity };
  return {
    timeseries: { timeField: time.property, ...(meta && { metaField: meta.property }), ...buckets },
    ...((lifetime as number) > 0 && { expireAfterSeconds: lifetime }),
  };
}
