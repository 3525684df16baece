import type { Document, ObjectId } from 'mongodb';
import { READ_OPTIONS } from '../codec/index.js';
import { aggregateCommand, type CollectionTarget, crud } from '../gateway/index.js';
import { KNOWN_FORMATS, readySince } from './storage.js';
import { tenantFilter } from './tenancy.js';
import type { TopicStats } from './types.js';

interface Group extends Omit<TopicStats, 'topic' | 'oldestAgeMS'> {
  readonly _id: string;
  readonly firstId: ObjectId | null;
  readonly firstDue: Date | null;
  readonly now: Date;
}

const UNDELIVERED = ['ready', 'leased', 'delayed', 'suspect', 'parked'];
const IS_PARKED = { $eq: ['$state', 'parked'] };
const IS_SCHEDULED = {
  $and: [{ $eq: ['$state', 'delayed'] }, { $eq: ['$attempts', 0] }, { $gt: ['$dueAt', '$$NOW'] }],
};
const IS_BACKLOG = { $not: [{ $or: [IS_PARKED, IS_SCHEDULED] }] };

const countOf = (condition: Document): Document => ({ $sum: { $cond: [condition, 1, 0] } });
/** A value of another type, as after an edit by hand, must not take the figures of every topic away. */
const leastOf = (value: string, type: string, ...conditions: Document[]): Document => ({
  $min: { $cond: [{ $and: [{ $eq: [{ $type: value }, type] }, ...conditions] }, value, null] },
});

const BY_TOPIC = {
  _id: '$topic',
  backlog: countOf(IS_BACKLOG),
  scheduled: countOf(IS_SCHEDULED),
  parked: countOf(IS_PARKED),
  firstId: leastOf('$_id', 'objectId', IS_BACKLOG, { $not: ['$notBefore'] }),
  firstDue: leastOf('$notBefore', 'date', IS_BACKLOG),
  now: { $first: '$$NOW' },
};

/** The figures of each topic, by name. Of delivered messages it reads one index key for each topic. */
export async function statsOf(target: CollectionTarget): Promise<TopicStats[]> {
  const confined = tenantFilter();
  const pipeline = [{ $match: { state: { $in: UNDELIVERED }, v: KNOWN_FORMATS, ...confined } }, { $group: BY_TOPIC }];
  const groups = (await crud.readAll(aggregateCommand(target, pipeline, READ_OPTIONS))) as Group[];
  // A topic that has drained shows zeros, since a gauge that is no longer fed keeps its last value.
  const delivered = await crud.read(target, 'distinct', undefined, (collection, options) =>
    collection.distinct('topic', { state: 'delivered', ...confined }, options),
  );
  const stats = new Map<string, TopicStats>();
  for (const topic of delivered as string[])
    stats.set(topic, { topic, backlog: 0, oldestAgeMS: 0, parked: 0, scheduled: 0 });
  for (const group of groups) {
    const { _id: topic, backlog, parked, scheduled } = group;
    stats.set(topic, { topic, backlog, oldestAgeMS: oldestAge(group), parked, scheduled });
  }
  return [...stats.values()].sort((a, b) => (a.topic < b.topic ? -1 : 1));
}

function oldestAge({ firstId, firstDue, now }: Group): number {
  const since = Math.min(firstId === null ? Infinity : readySince({ _id: firstId }), firstDue?.getTime() ?? Infinity);
  return Math.max(now.getTime() - since, 0);
}
