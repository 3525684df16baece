import { BSON, MongoError } from 'mongodb';
import { TacitError } from 'tacit-odm';
import type { Deployment } from './deployment.js';
import { Entities, type Entity } from './entities.js';
import { fail, lookUp, show, SpecFailure } from './failure.js';
import type { Operation, Test, TestFile } from './format.js';
import { matchError } from './match-error.js';
import { checkMatchers, match } from './match.js';
import { BUCKET_ACTIONS } from './operations/bucket.js';
import { COLLECTION_ACTIONS } from './operations/collection.js';
import { CLIENT_ACTIONS, DATABASE_ACTIONS } from './operations/database.js';
import type { Action, Actions, Stage } from './operations/define.js';
import { SESSION_ACTIONS } from './operations/session.js';
import { TEST_RUNNER_ACTIONS } from './operations/test-runner.js';
import { Strand } from './strand.js';

const ACTIONS: Record<Entity['kind'] | 'testRunner', Actions<unknown>> = {
  testRunner: TEST_RUNNER_ACTIONS,
  client: CLIENT_ACTIONS,
  database: DATABASE_ACTIONS,
  collection: COLLECTION_ACTIONS,
  bucket: BUCKET_ACTIONS,
  session: SESSION_ACTIONS,
  result: {},
};

/** Catches a hang, not a slow machine. */
const TIME_LIMIT_MS = 60_000;

/** Any other error is a slip in the runner or in Tacit, and must not pass for the one that a test expects. */
function isOperationError(error: unknown): error is Error {
  return error instanceof TacitError || error instanceof MongoError || error instanceof BSON.BSONError;
}

/** One test, from its initial data to its clean-up. */
export class TestRun implements Stage {
  readonly deployment: Deployment;
  readonly entities: Entities;
  readonly failPoints = new Set<string>();
  /** Keeps an operation that names no session out of the transaction whose callback it is in. */
  readonly #sessionless = new Strand();
  #isOver = false;

  constructor(deployment: Deployment) {
    this.deployment = deployment;
    this.entities = new Entities(deployment.uri);
  }

  /** Rejects if the test fails. */
  async run(file: TestFile, test: Test): Promise<void> {
    checkMatchers(test);
    let timer: NodeJS.Timeout | undefined;
    const limit = new Promise<never>((_, reject) => {
      timer = setTimeout(() => reject(new SpecFailure(`still running after ${TIME_LIMIT_MS} ms`)), TIME_LIMIT_MS);
    });
    try {
      await Promise.race([this.#play(file, test), limit]);
    } finally {
      clearTimeout(timer);
      await this.#cleanUp();
    }
  }

  async runCallback(operations: readonly Operation[]): Promise<void> {
    for (const [index, operation] of operations.entries()) {
      const error = await this.#step(operation, index);
      if (error !== undefined) throw error;
    }
  }

  async #play(file: TestFile, test: Test): Promise<void> {
    const { deployment, entities } = this;
    for (const data of file.initialData) await deployment.load(data);
    await entities.create(file.createEntities);
    for (const [index, operation] of test.operations.entries()) await this.#step(operation, index);
    await this.#stopObserving();
    for (const expected of test.expectEvents) entities.get(expected.client, 'client').events.match(expected, entities);
    for (const data of test.outcome) await deployment.matchData(data);
  }

  /** Gives the operation's error, if it raised one that the test allows. */
  async #step(operation: Operation, index: number): Promise<Error | undefined> {
    try {
      if (this.#isOver) fail('the test is over');
      return await this.#check(operation);
    } catch (error) {
      const problem = error instanceof SpecFailure ? error.message : `unexpected ${show(error)}`;
      return fail(`operation ${index + 1} (${operation.name}): ${problem}`);
    }
  }

  async #check(operation: Operation): Promise<Error | undefined> {
    const { name, object, expectResult, expectError, saveResultAsEntity, ignoreResultAndError } = operation;
    const entity = object === 'testRunner' ? undefined : this.entities.find(object);
    const kind = entity?.kind ?? 'testRunner';
    const action = lookUp(ACTIONS[kind], name, `${kind} operation`);
    let result: unknown;
    try {
      result = await this.#perform(action, entity, operation);
    } catch (error) {
      if (!isOperationError(error) || (expectError === undefined && ignoreResultAndError !== true)) throw error;
      if (expectError !== undefined) matchError(expectError, error, this.entities);
      return error;
    }
    if (expectError !== undefined) fail('expected an error, but it succeeded');
    if (expectResult !== undefined) match(expectResult, result, 'result', this.entities, action.isCursor);
    if (saveResultAsEntity !== undefined) this.entities.save(saveResultAsEntity, result);
    return undefined;
  }

  #perform(action: Action<unknown>, entity: Entity | undefined, { arguments: all }: Operation): unknown {
    if (entity === undefined) return this.#sessionless.run(() => action.run(this, all, this));
    if (entity.kind === 'session' || entity.kind === 'result') return action.run(entity, all, this);
    const { session: id, ...args } = all;
    const work = (): unknown => action.run(entity, args, this);
    if (id === undefined) return this.#sessionless.run(work);
    const session = this.entities.get(id as string, 'session');
    // An ambient session of another client would be passed by, and the operation would run without it.
    if (session.db !== entity.db) fail('the session belongs to another client');
    return session.run(work);
  }

  async #stopObserving(): Promise<void> {
    for (const { events } of this.entities.all('client')) events.stop();
    for (const name of this.failPoints) await this.deployment.disableFailPoint(name);
    this.failPoints.clear();
  }

  async #cleanUp(): Promise<void> {
    this.#isOver = true;
    try {
      await this.#stopObserving();
    } finally {
      await this.deployment.killSessions(
        this.entities.all('client').flatMap(({ events }) => events.transactionSessions),
      );
      await this.entities.close();
    }
  }
}
