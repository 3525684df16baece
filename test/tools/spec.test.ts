import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Long, ObjectId } from 'mongodb';
import { afterAll, describe, expect, it } from 'vitest';
import { DIFFERENCES } from '../../tools/spec/differences.js';
import { match } from '../../tools/spec/match.js';
import { runFiles } from '../../tools/spec/run-files.js';
import { serverUri } from '../support/server.js';

const root = mkdtempSync(join(tmpdir(), 'tacit-spec-'));
afterAll(() => rmSync(root, { recursive: true }));
let written = 0;

function write(content, name = `${++written}.json`) {
  const path = join(root, name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, typeof content === 'string' ? content : JSON.stringify(content));
  return path;
}

const place = { databaseName: 'spec_runner', collectionName: 'pears' };
const on = (object, name, args = {}, more = {}) => ({ object, name, arguments: args, ...more });
const insert = (_id, more = {}) => on('pears', 'insertOne', { session: 'session', document: { _id } }, more);
const sent = (command) => ({ commandStartedEvent: { command: { lsid: { $$sessionLsid: 'session' }, ...command } } });
const failOnce = (command, data) =>
  on('testRunner', 'failPoint', {
    client: 'client',
    failPoint: { configureFailPoint: 'failCommand', mode: { times: 1 }, data: { failCommands: [command], ...data } },
  });

function fileOf(test): any {
  return {
    description: 'pears',
    schemaVersion: '1.3',
    createEntities: [
      { client: { id: 'client', observeEvents: ['commandStartedEvent'] } },
      { database: { id: 'orchard', client: 'client', databaseName: place.databaseName } },
      { collection: { id: 'pears', database: 'orchard', collectionName: place.collectionName } },
      { session: { id: 'session', client: 'client' } },
    ],
    initialData: [{ ...place, documents: [{ _id: 0, ripe: true }] }],
    tests: [{ description: 'a test', ...test }],
  };
}

/** One transaction commits, and a second meets a write conflict. */
function rightFile() {
  const expectError = {
    isClientError: false,
    errorCode: 112,
    errorCodeName: 'WriteConflict',
    errorContains: 'FAILCOMMAND',
    errorLabelsContain: ['TransientTransactionError'],
    errorLabelsOmit: ['UnknownTransactionCommitResult'],
    errorResponse: { ok: 0 },
  };
  return fileOf({
    operations: [
      on('session', 'startTransaction'),
      insert(1, { expectResult: { insertedId: 1 } }),
      on('session', 'commitTransaction'),
      failOnce('insert', { errorCode: 112 }),
      on('session', 'startTransaction'),
      insert(2, { expectError }),
      on('session', 'abortTransaction'),
      on('testRunner', 'assertSessionTransactionState', { session: 'session', state: 'aborted' }),
    ],
    expectEvents: [
      {
        client: 'client',
        events: [
          sent({ insert: 'pears', txnNumber: { $numberLong: '1' }, startTransaction: true }),
          sent({ commitTransaction: 1 }),
          sent({ insert: 'pears', txnNumber: 2 }),
          sent({ abortTransaction: 1 }),
        ],
      },
    ],
    outcome: [{ ...place, documents: [{ _id: 0, ripe: true }, { _id: 1 }] }],
  });
}

async function verdictOn(file) {
  const verdicts: any[] = [];
  for await (const verdict of runFiles(serverUri(), [write(file)])) verdicts.push(verdict);
  expect(verdicts).toHaveLength(1);
  return [verdicts[0].status, verdicts[0].reason].filter(Boolean).join(': ');
}

describe('the runner', () => {
  it('passes a file whose expectations are right', async () => {
    expect(await verdictOn(rightFile())).toBe('passed');
  });

  const error = (test) => test.operations[5].expectError;
  const events = (test) => test.expectEvents[0].events;
  it.each<[string, (test: any) => unknown, string]>([
    ['a wrong result', (test) => (test.operations[1].expectResult.insertedId = 7), 'result.insertedId: expected 7'],
    ['an error that does not come', (test) => (test.operations[2].expectError = { isError: true }), 'it succeeded'],
    ['an error that is not expected', (test) => delete test.operations[5].expectError, 'unexpected MongoServerError'],
    ['a wrong message', (test) => (error(test).errorContains = 'apples'), 'that says "apples"'],
    ['a wrong code', (test) => (error(test).errorCode = 113), 'with code 113'],
    ['a wrong code name', (test) => (error(test).errorCodeName = 'Other'), 'with codeName Other'],
    ['a wrong origin', (test) => (error(test).isClientError = true), 'from the client'],
    ['a wrong response', (test) => (error(test).errorResponse.ok = 1), 'errorResponse.ok'],
    ['a missing label', (test) => error(test).errorLabelsContain.push('Other'), 'with the label Other'],
    ['an unwanted label', (test) => error(test).errorLabelsOmit.push('TransientTransactionError'), 'without the label'],
    ['a wrong command', (test) => (events(test)[2] = sent({ txnNumber: 3 })), 'command.txnNumber: expected 3'],
    ['an extra command', (test) => events(test).pop(), 'expected 3 events, got 4'],
    ['a missing command', (test) => events(test).push(sent({})), 'expected 5 events, got 4'],
    ['a wrong outcome', (test) => test.outcome[0].documents.push({ _id: 2 }), 'outcome of spec_runner.pears'],
    ['an extra field in the outcome', (test) => delete test.outcome[0].documents[0].ripe, '[0].ripe: expected nothing'],
    ['a wrong state', (test) => (test.operations[7].arguments.state = 'committed'), 'expected "committed"'],
    ['an unknown operation, though an error is expected', (test) => (test.operations[5].name = 'peel'), '"peel"'],
    ['an unknown argument, though an error is expected', (test) => (test.operations[5].arguments.peel = 1), '"peel"'],
    ['an unknown assertion', (test) => (error(test).isSweet = true), '"isSweet"'],
    [
      'an unknown matcher, though nothing reaches it',
      (test) => (test.operations[1].expectResult.absent = { $$unsetOrMatches: { $$near: 1 } }),
      'no matcher "$$near"',
    ],
  ])('fails on %s', async (_, spoil, reason) => {
    const file = rightFile();
    spoil(file.tests[0]);
    const verdict = await verdictOn(file);
    expect(verdict).toMatch(/^failed/);
    expect(verdict).toContain(reason);
  });

  it('hands the errors of a callback to its transaction, and keeps a sessionless write out of it', async () => {
    const callback = [
      on('pears', 'updateOne', { filter: { _id: 0 }, update: { $inc: { runs: 1 } } }),
      insert(1, { ignoreResultAndError: true }),
    ];
    const operations = [failOnce('insert', { errorCode: 112 }), on('session', 'withTransaction', { callback })];
    const outcome = [{ ...place, documents: [{ _id: 0, ripe: true, runs: 2 }, { _id: 1 }] }];
    expect(await verdictOn(fileOf({ operations, outcome }))).toBe('passed');
  });

  it('does not take a wrong result in a callback for the error of its transaction', async () => {
    const callback = [insert(1, { expectResult: { insertedId: 2 } })];
    const operations = [on('session', 'withTransaction', { callback }, { expectError: { isError: true } })];
    expect(await verdictOn(fileOf({ operations }))).toMatch(/^failed.*insertedId: expected 2/);
  });

  it('sees a session turn dirty, and be dropped from the pool', async () => {
    const operations = [
      failOnce('insert', { closeConnection: true }),
      on('testRunner', 'assertSessionNotDirty', { session: 'session' }),
      insert(1),
      on('testRunner', 'assertSameLsidOnLastTwoCommands', { client: 'client' }),
      on('testRunner', 'assertSessionDirty', { session: 'session' }),
      on('session', 'endSession'),
      on('pears', 'countDocuments', { filter: {} }, { expectResult: 2 }),
      on('testRunner', 'assertDifferentLsidOnLastTwoCommands', { client: 'client' }),
    ];
    expect(await verdictOn(fileOf({ operations }))).toBe('passed');
  });

  it('fails a listed difference that goes wrong in another way than the listed one', async () => {
    const [{ file, test }] = DIFFERENCES as any;
    const operations = [insert(0)];
    expect(await verdictOn({ ...fileOf({ description: test, operations }), description: file })).toMatch(/^failed/);
  });

  it('fails a file that it cannot read', async () => {
    expect(await verdictOn({ ...rightFile(), schemaVersion: '2.0' })).toMatch(/^failed.*schemaVersion/);
    expect(await verdictOn('{ "schemaVersion": ')).toMatch(/^failed: SyntaxError/);
  });

  it('has every deliberate difference in the manual', () => {
    const manual = readFileSync('docs/conformance.md', 'utf8');
    expect(DIFFERENCES.filter(({ test }) => !manual.includes(test))).toEqual([]);
  });
});

describe('matching', () => {
  const id = new ObjectId();
  const references = { saved: () => id, lsid: () => ({ id: 1 }) };
  it.each<[string, unknown, unknown, unknown]>([
    ['extra fields at the root only', { a: { b: 1 } }, { a: { b: 1 }, c: 1 }, { a: { b: 1, c: 1 } }],
    ['numbers of any width', 1, Long.fromInt(1), '1'],
    ['null apart from absence', { a: null }, { a: null }, {}],
    ['arrays whole', [1, 2], [1, 2], [1, 2, 3]],
    ['the documents of a plain array exactly', [{ a: 1 }], [{ a: 1 }], [{ a: 1, b: 1 }]],
    ['$$exists', { a: { $$exists: false } }, {}, { a: null }],
    ['$$type', { $$type: ['long', 'string'] }, Long.fromInt(1), 1],
    ['$$unsetOrMatches', { a: { $$unsetOrMatches: 1 } }, {}, { a: 2 }],
    ['$$matchesEntity', { $$matchesEntity: 'id' }, id, new ObjectId()],
    ['$$sessionLsid', { $$sessionLsid: 'session' }, { id: 1 }, { id: 2 }],
    ['$$matchesHexBytes', { $$matchesHexBytes: '0aFF' }, Buffer.of(10, 255), Buffer.of(10)],
    ['$$lte', { $$lte: 1 }, 1, 1.1],
    ['$$matchAsDocument', { $$matchAsDocument: { a: 1 } }, '{"a":1}', '{"a":1,"b":1}'],
    ['$$matchAsRoot', { a: { $$matchAsRoot: { b: 1 } } }, { a: { b: 1, c: 1 } }, { a: { c: 1 } }],
  ])('takes %s', (_, expected, right, wrong) => {
    match(expected, right, 'value', references);
    expect(() => match(expected, wrong, 'value', references)).toThrow(/^value.*: expected/);
  });
});

describe('the command', () => {
  function run(folder) {
    const args = ['node_modules/tsx/dist/cli.mjs', '--tsconfig', 'tools/tsconfig.json', 'tools/spec/main.ts'];
    const env = { ...process.env, MONGODB_URI: serverUri() };
    const { status, stdout } = spawnSync(process.execPath, [...args, join(root, folder)], { env, encoding: 'utf8' });
    return { status, lines: stdout.trimEnd().split('\n') };
  }

  it('searches folders, passes over other JSON, and gives the reason for each skip', () => {
    write(rightFile(), 'good/deep/right.json');
    write({ ...rightFile(), runOnRequirements: [{ minServerVersion: '99.0' }] }, 'good/future.json');
    write({ name: 'no test' }, 'good/other.json');
    expect(run('good')).toEqual({
      status: 0,
      lines: [
        'pass  deep/right.json: a test',
        'skip  good/future.json: a test (needs MongoDB 99.0 or later)',
        '1 passed, 0 failed, 1 skipped',
      ],
    });
  });

  it('exits with an error after a failure', () => {
    write(fileOf({ operations: [insert(0)] }), 'bad/wrong.json');
    const { status, lines } = run('bad');
    expect([status, lines.at(-1)]).toEqual([1, '0 passed, 1 failed, 0 skipped']);
  });

  it('exits with an error when it finds no test', () => {
    write([], 'none/other.json');
    expect(run('none')).toEqual({ status: 1, lines: ['0 passed, 0 failed, 0 skipped'] });
  });
});
