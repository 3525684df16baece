import { setTimeout } from 'node:timers/promises';
import { MongoServerError } from 'mongodb';
import { z } from 'zod';
import { fail, show } from '../failure.js';
import { documents } from '../format.js';
import { type Action, type Actions, actionsOn, type Stage } from './define.js';

const action = actionsOn<Stage>();
const name = z.string();
const NAMESPACE_NOT_FOUND = 26;

function expect(what: string, wanted: unknown, actual: unknown): void {
  if (wanted !== actual) fail(`${what}: expected ${show(wanted)}, got ${show(actual)}`);
}

function sessionIsDirty(wanted: boolean): Action<Stage> {
  return action({ session: name }, ({ entities }, { session }) =>
    expect('the session is dirty', wanted, entities.get(session, 'session').isDirty),
  );
}

function lastTwoShareSession(wanted: boolean): Action<Stage> {
  return action({ client: name }, ({ entities }, { client }) => {
    const [first, second] = entities.get(client, 'client').events.commands.slice(-2);
    if (first?.lsid === undefined || second?.lsid === undefined) fail('expected two commands with an lsid');
    expect('the last two commands share an lsid', wanted, show(first.lsid) === show(second.lsid));
  });
}

function collectionExists(wanted: boolean): Action<Stage> {
  return action({ databaseName: name, collectionName: name }, async ({ deployment }, args) => {
    const found = deployment.client.db(args.databaseName).listCollections({ name: args.collectionName });
    expect('the collection exists', wanted, (await found.toArray()).length > 0);
  });
}

function indexExists(wanted: boolean): Action<Stage> {
  return action({ databaseName: name, collectionName: name, indexName: name }, async ({ deployment }, args) => {
    const collection = deployment.client.db(args.databaseName).collection(args.collectionName);
    const exists = await collection.indexExists(args.indexName).catch((error: unknown) => {
      if (error instanceof MongoServerError && error.code === NAMESPACE_NOT_FOUND) return false;
      throw error;
    });
    expect('the index exists', wanted, exists);
  });
}

export const TEST_RUNNER_ACTIONS: Actions<Stage> = {
  createEntities: action({ entities: documents }, (stage, { entities }) => stage.entities.create(entities)),
  failPoint: action(
    { client: name, failPoint: z.looseObject({ configureFailPoint: name }) },
    async ({ entities, failPoints }, { client, failPoint }) => {
      const admin = entities.get(client, 'client').db.client.db('admin');
      failPoints.add(failPoint.configureFailPoint);
      await admin.command(failPoint, { readPreference: 'primary' });
    },
  ),
  wait: action({ ms: z.number() }, (_, { ms }) => setTimeout(ms)),
  assertSessionTransactionState: action({ session: name, state: name }, ({ entities }, { session, state }) =>
    expect("the transaction's state", state, entities.get(session, 'session').state),
  ),
  assertSessionDirty: sessionIsDirty(true),
  assertSessionNotDirty: sessionIsDirty(false),
  assertSameLsidOnLastTwoCommands: lastTwoShareSession(true),
  assertDifferentLsidOnLastTwoCommands: lastTwoShareSession(false),
  assertCollectionExists: collectionExists(true),
  assertCollectionNotExists: collectionExists(false),
  assertIndexExists: indexExists(true),
  assertIndexNotExists: indexExists(false),
};
