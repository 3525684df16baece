import { MongoClient, type Document } from 'mongodb';
import { afterAll, beforeAll, expect } from 'vitest';
import { Validation } from '../../src/codec/index.js';
import {
  Query,
  compileUpdate,
  type CompileUpdateOptions,
  type QueryExecutor,
  type QueryPlan,
} from '../../src/query/index.js';
import { schemaOf, type Class } from '../../src/schema/index.js';
import { serverUri } from '../support/server.js';

/** Compiles an update and finishes its validation. */
export function updateFor(model: Class, update: unknown, options?: CompileUpdateOptions) {
  const check = new Validation(model.name);
  const compiled = compileUpdate(schemaOf(model), update, check, options);
  check.finishNow();
  return compiled;
}

export const refusal = (code: string, message: string | RegExp = '') =>
  expect.objectContaining({
    code,
    message: typeof message === 'string' ? expect.stringContaining(message) : expect.stringMatching(message),
  });

/** Runs what is compiled on a real server through the bare driver, so results are stored documents. */
export function useServer(database: string) {
  let client: MongoClient;
  beforeAll(async () => {
    client = await MongoClient.connect(serverUri());
    await client.db(database).dropDatabase();
  });
  afterAll(() => client.close());

  const collection = (model: Class) => client.db(database).collection<any>(schemaOf(model).collection);

  async function seed(model: Class, documents: Document[]) {
    await collection(model).deleteMany({});
    if (documents.length > 0) await collection(model).insertMany(documents);
  }

  function query<T extends object>(model: Class<T>, plans: QueryPlan[] = []) {
    const cursor = (plan: QueryPlan) => {
      plans.push(plan);
      const { filter, sort, skip, limit, projection, options } = plan;
      return collection(model).find(filter, { ...options, sort, skip, limit, projection: projection?.projection });
    };
    const update: QueryExecutor['update'] = (plan, change) => {
      const { update, arrayFilters } = updateFor(model, change, plan.options);
      return collection(model).updateMany(plan.filter, update, { arrayFilters });
    };
    return new Query<T, any>({
      schema: schemaOf(model),
      call: async (work) => work(),
      find: (plan) => cursor(plan).toArray(),
      findOne: (plan) => cursor({ ...plan, limit: 1 }).next(),
      storedOf: (document) => document,
      count: (plan) => collection(model).countDocuments(plan.filter),
      summarize: (plan, pipeline) =>
        collection(model)
          .aggregate([...pipeline], plan.options)
          .toArray(),
      exists: (plan) => cursor({ ...plan, limit: 1 }).hasNext(),
      stream: (plan) => cursor(plan)[Symbol.asyncIterator](),
      update,
      delete: (plan) => collection(model).deleteMany(plan.filter),
      restore: (plan) => update(plan, { $unset: { deletedAt: true } }),
      explain: (plan, verbosity = 'queryPlanner') => cursor(plan).explain(verbosity),
    });
  }

  return { collection, seed, query };
}
