import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MongoClient } from 'mongodb';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { run } from '../../src/cli/program.js';
import { findBinary } from '../../src/testing/server/binary.js';
import { HOST, startMongod } from '../../src/testing/server/mongod.js';
import { Workspace } from '../../src/testing/server/workspace.js';
import { serverUri, startStandalone } from '../support/server.js';

afterEach(() => void vi.restoreAllMocks());

async function doctor(uri: string, ...flags: string[]) {
  let output = '';
  const spies = [process.stdout, process.stderr].map((stream) =>
    vi.spyOn(stream, 'write').mockImplementation((text) => Boolean((output += String(text)))),
  );
  const code = await run(['node', 'tacit', 'doctor', '--uri', uri, ...flags]);
  process.exitCode = undefined;
  for (const spy of spies) spy.mockRestore();
  return `${code} ${output}`;
}

const QUICK = ['--timeout', '1'];
const withOption = (option: string) => `${serverUri()}${serverUri().includes('?') ? '&' : '?'}${option}`;

test('passes a replica set, and leaves nothing in it', async () => {
  expect(await doctor(serverUri(), '--database', 'doctored')).toMatch(
    /^0 ok[^]*w: majority[^]*committed[^]*Transactions work/,
  );
  const client = new MongoClient(serverUri());
  onTestFinished(() => client.close());
  const { databases } = await client
    .db()
    .admin()
    .listDatabases({ filter: { name: 'doctored' } });
  expect(databases).toEqual([]);
});

test('warns of w: 1, which fails under --strict, and refuses w: 0', async () => {
  expect(await doctor(withOption('w=1'))).toMatch(/^0 [^]*warning +The URI's write concern is w: 1, so a failover/);
  expect(await doctor(withOption('w=1'), '--strict')).toMatch(/^1 /);
  expect(await doctor(withOption('w=0'))).toMatch(/^1 [^]*problem +The URI's write concern is w: 0/);
});

test('names an address that does not answer, a refused login and a bad URI, and never the password', async () => {
  const deaf = createServer((socket) => socket.destroy()).listen(0, HOST);
  onTestFinished(() => void deaf.close());
  await once(deaf, 'listening');
  const address = `${HOST}:${(deaf.address() as AddressInfo).port}`;
  const outputs = [
    await doctor(`mongodb://me:s3cret@${address}/`, ...QUICK),
    await doctor(serverUri().replace(/\/\/([^/]*@)?/, '//me:s3cret@')),
    await doctor(`mongodb://me:s3cret%@${address}/`),
  ];
  expect(outputs).toEqual([
    expect.stringContaining(`1 problem  Cannot reach ${address}`),
    expect.stringMatching(/^1 problem.*refused the login/),
    expect.stringMatching(/^1 error: The URI/),
  ]);
  expect(outputs.join()).not.toContain('s3cret');
});

test('tells how to make a standalone server a replica set', async () => {
  const { uri, stop } = await startStandalone();
  onTestFinished(stop);
  expect(await doctor(uri)).toMatch(/^1 problem.*standalone[^]*--replSet/);
  expect(await doctor(`${uri}?replicaSet=rs0`, ...QUICK)).toMatch(/^1 problem.*standalone/);
});

test('follows a set from uninitiated, through having an arbiter, to having no primary', async () => {
  const workspace = new Workspace(tmpdir());
  onTestFinished(() => workspace.close());
  const binary = await findBinary();
  const member = async (name: string) => {
    const dbPath = join(workspace.folder, name);
    return `${HOST}:${(await startMongod(workspace, { binary, dbPath, replicaSet: 'rs0', cacheSizeGB: 0.25 })).port}`;
  };
  const [first, second, arbiter] = await Promise.all([member('a'), member('b'), member('c')]);
  const uri = `mongodb://${first}/`;
  expect(await doctor(uri, ...QUICK)).toMatch(/^1 problem.*has not been initiated[^]*rs\.initiate/);

  const client = new MongoClient(uri, { directConnection: true });
  onTestFinished(() => client.close());
  const admin = client.db('admin');
  const members = [{ host: first }, { host: second, priority: 0 }, { host: arbiter, arbiterOnly: true }];
  const settings = { heartbeatIntervalMillis: 200, electionTimeoutMillis: 2000 };
  await admin.command({
    replSetInitiate: { _id: 'rs0', settings, members: members.map((rest, _id) => ({ _id, ...rest })) },
  });
  expect(await doctor(uri, '--timeout', '20')).toMatch(/^0 [^]*default write concern is w: 1[^]*is an arbiter/);
  expect(await doctor(`${uri}?replicaSet=other`, ...QUICK)).toMatch(/^1 problem.*"other", but .* is in "rs0"/);
  expect(await doctor(`mongodb://${second}/?directConnection=true`)).toMatch(/^1 problem.*is not the primary/);

  await admin.command({ replSetStepDown: 60, force: true, secondaryCatchUpPeriodSecs: 0 });
  expect(await doctor(`${uri}?directConnection=true`)).toMatch(/^1 problem.*has no primary/);
  await expect.poll(() => doctor(uri, ...QUICK), { timeout: 10_000 }).toMatch(/^1 problem.*has no primary/);
});
