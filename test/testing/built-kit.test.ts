import { existsSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { useProjects } from '../cli/project.js';
import { serverUri } from '../support/server.js';

const project = useProjects();

describe('the built test kit', () => {
  const script = `
    const { DB } = require('tacit-odm');
    const { withTestDatabase } = require('tacit-odm/testing');
    const times = Number(process.argv[2]);
    const test = () => withTestDatabase(async (kit) => {
      kit.writeConflict({ times });
      console.log('armed');
      if (process.env.MONGODB_URI) await new Promise((resolve) => process.stdin.on('end', resolve).resume());
      const attempt = await DB.transaction(async (tx) => (await DB.collection('notes').insertOne({}), tx.attempt));
      const { pid } = await DB.command({ serverStatus: 1 });
      const { parsed } = await DB.command({ getCmdLineOpts: 1 }, { database: 'admin' });
      return { attempt, pid, dbPath: parsed.storage?.dbPath };
    });
    Promise.all([test(), test()]).then((results) => console.error(JSON.stringify(results)));`;

  test('shares one server, which lets the process end and leaves nothing', async () => {
    const { code, stderr } = await project({ 'a.js': script }).node(['a.js', '1']).ended;
    const [first, second] = JSON.parse(stderr);
    expect([code, second]).toEqual([0, first]);
    await expect.poll(() => existsSync(first.dbPath), { timeout: 20_000 }).toBe(false);
  });

  test('keeps the faults of two processes on one server apart', async () => {
    const { node } = project({ 'a.js': script }, { MONGODB_URI: serverUri() });
    const both = ['1', '2'].map((times) => node(['a.js', times]));
    await Promise.all(both.map(({ prints }) => prints(/armed\narmed/)));
    for (const { child } of both) child.stdin.end();
    const results = await Promise.all(both.map(async ({ ended }) => JSON.parse((await ended).stderr)));
    expect(results.flat().map(({ attempt }) => attempt)).toEqual([2, 2, 3, 3]);
  });
});
