import type { DeleteResult, Document, ExplainVerbosityLike, UpdateResult } from 'mongodb';
import type { QueryExecutor, QueryPlan } from '../query/index.js';
import type { EntitySchema } from '../schema/index.js';
import { trackCall } from '../transaction/index.js';
import { type TargetResolver, type ModelTarget, whenReady } from './target/resolver.js';
import { restoring, runDelete, runUpdate, updating } from './write/filter-writes.js';
import { assertLockable } from './read/lock.js';
import * as reads from './read/reads.js';
import { stateOf } from './instance/state.js';

/** Does the I/O of a repository's query builder. */
export class RepositoryExecutor implements QueryExecutor {
  readonly schema: EntitySchema;
  readonly call = trackCall;
  readonly #resolver: TargetResolver;

  constructor(resolver: TargetResolver) {
    this.schema = resolver.schema;
    this.#resolver = resolver;
  }

  find(plan: QueryPlan): Promise<object[]> {
    return this.#run((target) => reads.find(target, plan));
  }

  findOne(plan: QueryPlan): Promise<object | null> {
    return this.#run((target) => reads.findOne(target, plan));
  }

  storedOf(instance: object): Document {
    return stateOf(instance).stored as Document;
  }

  count(plan: QueryPlan): Promise<number> {
    return this.#run((target) => reads.count(target, plan));
  }

  distinct(plan: QueryPlan, path: string): Promise<unknown[]> {
    return this.#run((target) => reads.distinct(target, path, plan));
  }

  summarize(plan: QueryPlan, pipeline: readonly Document[]): Promise<Document[]> {
    return this.#run((target) => reads.summarize(target, plan, pipeline));
  }

  exists(plan: QueryPlan): Promise<boolean> {
    return this.#run((target) => reads.exists(target, plan));
  }

  stream(plan: QueryPlan): AsyncIterableIterator<object> {
    return reads.stream(this.#resolver, plan);
  }

  update(plan: QueryPlan, update: unknown): Promise<UpdateResult> {
    return this.#run((target) => {
      if (plan.lock) assertLockable(target);
      return runUpdate(target, updating(target, plan, update), 'Many');
    });
  }

  delete(plan: QueryPlan): Promise<DeleteResult> {
    return this.#run((target) => runDelete(target, plan, 'Many'));
  }

  restore(plan: QueryPlan): Promise<UpdateResult> {
    return this.#run((target) => runUpdate(target, restoring(this.schema, plan), 'Many'));
  }

  explain(plan: QueryPlan, verbosity?: ExplainVerbosityLike): Promise<Document> {
    return this.#run((target) => reads.explain(target, plan, verbosity));
  }

  #run<Result>(work: (target: ModelTarget) => Promise<Result>): Promise<Result> {
    return whenReady(this.#resolver.target(), work);
  }
}
