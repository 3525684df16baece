import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { useProjects } from '../cli/project.js';
import { useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';

const project = useProjects();
const { name, stored } = useDatabase();

/** Runs `program` with the installed package as `first`, and a copy of it, with its own class-transformer, as `second`. */
async function withCopy(program: string, version?: string) {
  const { folder, node } = project({
    'main.cjs': `
      const first = require('tacit-odm');
      const load = require('node:module').createRequire(__dirname + '/copy/');
      const second = load('tacit-odm');
      const rolledBack = (db, work) => db.transaction(() => work().then(() => Promise.reject(new Error('boom')))).catch((error) => error);
      (async () => {
        await first.DB.connect(process.argv[2], { database: '${name}' });
        const db = await second.Database.connect(first.DB.client, { database: '${name}' });
        console.log(JSON.stringify(await (async () => { ${program} })()));
        await first.DB.close();
      })();`,
  });
  for (const copied of ['tacit-odm', 'class-transformer']) {
    const source = join(folder, '../node_modules', copied);
    const filter = (path: string) => !/\/(esm\w+|bundles|types)$/.test(path);
    cpSync(source, join(folder, 'copy/node_modules', copied), { recursive: true, dereference: true, filter });
  }
  const manifest = join(folder, 'copy/node_modules/tacit-odm/package.json');
  if (version) writeFileSync(manifest, JSON.stringify({ ...JSON.parse(readFileSync(manifest, 'utf8')), version }));
  const { stdout, stderr } = await node(['main.cjs', serverUri()]).ended;
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

it('copies of one version share their connection, transactions and models', async () => {
  const result = await withCopy(`
    class User extends second.Model { name = 'Ada'; secret = 'x'; }
    for (const key of ['name', 'secret']) second.Field(String)(User.prototype, key);
    load('class-transformer').Exclude()(User.prototype, 'secret');
    second.Entity('users')(User);
    const { message } = await rolledBack(first.DB, () => User.create({}).then(() => db.collection('users').insertOne({})));
    const count = await load('tacit-odm/testing').assertCount(User, 0).then(() => 0);
    return [message, count, new User(), User.fromJSON({ secret: 'y' }).secret];`);
  expect([result, await stored('users')]).toEqual([['boom', 0, { name: 'Ada' }, 'x'], []]);
});

it("a write through another version is refused in this one's transaction, and the reverse", async () => {
  const result = await withCopy(
    `const write = (through) => () => through.collection('notes').insertOne({});
    const errors = [await rolledBack(first.DB, write(db)), await rolledBack(db, write(first.DB))];
    await first.DB.transaction(() => first.DB.outside(write(db)));
    return errors.map(({ code, message }) => code + ' ' + message);`,
    '9.9.9',
  );
  expect(result).toEqual(Array(2).fill(expect.stringMatching(/^FOREIGN_CONNECTION .*another version/)));
  expect(await stored('notes')).toHaveLength(1);
});
