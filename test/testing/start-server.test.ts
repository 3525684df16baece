import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MongoClient } from 'mongodb';
import { startServer } from 'tacit-odm/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { serverUri, startStandalone } from '../support/server.js';

function folder() {
  const path = mkdtempSync(join(tmpdir(), 'start-server-'));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

async function started(options?) {
  const server = await startServer(options);
  onTestFinished(() => server.stop());
  return server;
}

async function using(uri, work) {
  const client = new MongoClient(uri);
  try {
    return await work(client);
  } finally {
    await client.close();
  }
}

const admin = (uri, command) => using(uri, (client) => client.db('admin').command(command));
const portOf = (uri) => Number(/:(\d+)/.exec(uri)![1]);
const listens = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1');
    socket.on('error', () => resolve(false)).on('connect', () => resolve(Boolean(socket.destroy())));
  });
const commit = (uri, _id) =>
  using(uri, (client) =>
    client.withSession((session) =>
      session.withTransaction(() => client.db().collection('notes').insertOne({ _id }, { session })),
    ),
  );
const stored = (uri) => using(uri, (client) => client.db().collection('notes').distinct('_id'));

test('a server commits transactions on loopback with fail points on, and stop leaves nothing', async () => {
  const temp = folder();
  vi.stubEnv('TMPDIR', temp);
  const server = await started().finally(() => vi.unstubAllEnvs());
  await commit(server.uri, 1);
  expect(await stored(server.uri)).toEqual([1]);
  expect(await admin(server.uri, { configureFailPoint: 'failCommand', mode: 'off' })).toMatchObject({ ok: 1 });
  expect((await admin(server.uri, { getCmdLineOpts: 1 })).parsed.net.bindIp).toBe('127.0.0.1');
  expect(readdirSync(temp)).toHaveLength(1);

  await Promise.all([server.stop(), server.stop()]);
  expect(await listens(portOf(server.uri))).toBe(false);
  expect(readdirSync(temp)).toEqual([]);
});

test('three nodes are one primary and two secondaries', async () => {
  const { uri } = await started({ nodes: 3 });
  const { hosts } = await admin(uri, { hello: 1 });
  const states = await Promise.all(
    hosts.map((host) => admin(`mongodb://${host}/?directConnection=true`, { hello: 1 })),
  );
  expect(states.filter((state) => state.isWritablePrimary)).toHaveLength(1);
  expect(states.filter((state) => state.secondary)).toHaveLength(2);
});

test('a dataDir serves one server at a time, and keeps its data for the next, on any port', async () => {
  const dataDir = join(folder(), 'not yet there');
  const first = await started({ dataDir });
  await commit(first.uri, 1);
  await expect(startServer({ dataDir })).rejects.toThrow(/Another mongod is using .*another dataDir/);
  await expect(startServer({ dataDir, nodes: 3 })).rejects.toThrow(/nodes must be 1, as when/);
  await first.stop();

  const second = await started({ dataDir });
  await commit(second.uri, 2);
  expect(await stored(second.uri)).toEqual([1, 2]);
});

test('a port is used if it is free, and the server that holds it is left alone if not', async () => {
  const holder = await startStandalone();
  onTestFinished(holder.stop);
  const port = portOf(holder.uri);
  await expect(startServer({ port })).rejects.toMatchObject({
    code: 'SERVER_START_FAILED',
    message: expect.stringContaining(`Port ${port} is in use`),
  });
  expect(await admin(holder.uri, { hello: 1 })).not.toHaveProperty('setName');

  await holder.stop();
  expect(portOf((await started({ port })).uri)).toBe(port);
});

test('a dataDir that is a file is refused', async () => {
  const dataDir = join(folder(), 'file');
  writeFileSync(dataDir, '');
  await expect(startServer({ dataDir })).rejects.toMatchObject({ code: 'SERVER_START_FAILED' });
});

test.each([
  [{ nodes: 0 }, 'nodes must be'],
  [{ nodes: 8 }, 'nodes must be'],
  [{ port: '27017' }, 'port must be'],
  [{ port: 65_535, nodes: 3 }, 'from 1 to 65533'],
  [{ version: '../8' }, 'an exact version'],
  [{ dataDir: '' }, 'dataDir must be'],
  [{ node: 3 }, "not 'node'"],
  [null, 'an object'],
])('the options %j are refused', async (options: any, text) => {
  await expect(startServer(options)).rejects.toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining(text),
  });
});

describe.skipIf(process.platform === 'win32')('no mongod and no folder is left after', () => {
  const program = `
    const { startServer } = await import(${JSON.stringify(import.meta.dirname + '/../../src/testing/server/start-server.ts')});
    process.on('message', () => { throw new Error('crash'); });
    process.send((await startServer()).uri);`;

  test.for([
    // A terminal signals the whole process group.
    ['Ctrl-C', (child) => process.kill(-child.pid, 'SIGINT')],
    ['a crash', (child) => child.send('crash')],
    ['SIGKILL', (child) => child.kill('SIGKILL')],
  ] as const)('%s', async ([, end]) => {
    const temp = folder();
    const child = spawn(process.execPath, ['--import=tsx', '--input-type=module', '-e', program], {
      detached: true,
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
      env: { ...process.env, TMPDIR: temp, TSX_DISABLE_CACHE: '1' },
    });
    onTestFinished(() => void child.kill('SIGKILL'));
    const [uri] = await once(child, 'message');
    const folders = () => readdirSync(temp).filter((name) => name.startsWith('tacit-'));
    expect(await listens(portOf(uri))).toBe(true);
    expect(folders()).toHaveLength(1);

    end(child);
    await expect.poll(folders, { timeout: 20_000 }).toEqual([]);
    await expect.poll(() => listens(portOf(uri)), { timeout: 20_000 }).toBe(false);
  });
});

test("the suite's own server is a replica set", async () => {
  expect(await admin(serverUri(), { hello: 1 })).toHaveProperty('setName');
});
