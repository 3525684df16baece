import type { Document } from 'mongodb';
import { checkPipeline } from '../../gateway/index.js';
import { invalidArgument } from '../../query/index.js';
import { classesWithTenant, type EntitySchema, schemaOf } from '../../schema/index.js';
import { collectionIn, narrowed, outputOf, reportIn } from '../read/stages.js';
import type { ModelTarget } from '../target/resolver.js';
import { storedTenantOf, tenantFilterOf } from './ambient-tenant.js';

function unconfinable(stage: string, { name }: EntitySchema, reason: string): Error {
  return invalidArgument(
    `${stage} cannot be confined to one tenant of ${name}, since it ${reason}. Run the pipeline inside ` +
      'db.within({ tenant: ALL_TENANTS }, fn).',
  );
}

function refuseReport(schema: EntitySchema, pipeline: readonly Document[]): void {
  const stage = reportIn(pipeline);
  if (stage !== undefined) throw unconfinable(stage, schema, 'reports on the whole collection');
}

/** Rewrites the stages that read other collections. The caller's stages are left as they are. */
class Confiner {
  readonly #target: ModelTarget;

  constructor(target: ModelTarget) {
    this.#target = target;
  }

  /** The models that confine a collection. Only the name counts, since any database may hold a model's collection. */
  modelsIn(collection: unknown): EntitySchema[] {
    const { schema, namespace } = this.#target;
    const models = (classesWithTenant().get(collection as string) ?? []).map(schemaOf);
    if (collection === namespace.collection.collectionName && !models.includes(schema.root)) models.push(schema.root);
    return models.filter((model) => storedTenantOf(model) !== undefined);
  }

  pipeline(stages: unknown): Document[] {
    return checkPipeline(stages).map((stage) =>
      Object.keys(stage).length === 1 ? this.#stage(stage, Object.keys(stage)[0] as string) : stage,
    );
  }

  #stage(stage: Document, name: string): Document {
    const body = Object(stage[name]) as Document;
    switch (name) {
      case '$lookup':
        return { $lookup: this.#reading(body.from, body) };
      case '$unionWith': {
        const union = typeof stage[name] === 'string' ? { coll: stage[name] } : body;
        return { $unionWith: this.#reading(union.coll, union) };
      }
      case '$graphLookup': {
        const $and = this.modelsIn(collectionIn(body.from)).map((model) => tenantFilterOf(model));
        if ($and.length === 0) return stage;
        if (body.restrictSearchWithMatch !== undefined) $and.push(body.restrictSearchWithMatch as Document);
        return { $graphLookup: { ...body, restrictSearchWithMatch: { $and } } };
      }
      case '$facet':
        return { $facet: Object.fromEntries(Object.entries(body).map(([key, inner]) => [key, this.pipeline(inner)])) };
      default:
        return stage;
    }
  }

  #reading(from: unknown, body: Document): Document {
    let pipeline = body.pipeline === undefined ? undefined : this.pipeline(body.pipeline);
    for (const model of this.modelsIn(collectionIn(from))) {
      refuseReport(model, (pipeline ??= []));
      pipeline = narrowed(pipeline, tenantFilterOf(model) as Document);
    }
    return pipeline === undefined ? body : { ...body, pipeline };
  }
}

/** Confines what any model's pipeline reads from the collections of tenants, and refuses what cannot be confined. */
export function confinePipeline(target: ModelTarget, pipeline: readonly Document[]): readonly Document[] {
  if (classesWithTenant().size === 0) return pipeline;
  if (storedTenantOf(target.schema) !== undefined) refuseReport(target.schema, pipeline);
  const confiner = new Confiner(target);
  const [written] = confiner.modelsIn(outputOf(pipeline));
  if (written !== undefined) throw unconfinable('$out or $merge', written, "may overwrite any tenant's documents");
  return confiner.pipeline(pipeline);
}
