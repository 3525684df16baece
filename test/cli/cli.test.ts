import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { MongoClient } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';
import { useProjects } from './project.js';

const project = useProjects();
const { name, raw, stored } = useDatabase();
const MONGODB_URI = serverUri().replace(/(\/\/[^/?]+)[^?]*/, `$1/${name}`);
const lines = (text: string) =>
  text
    .trim()
    .split('\n')
    .map((line) => line.replace(/ +/g, ' '));

describe('tacit', () => {
  test('prints its version, and help with examples', async () => {
    const { tacit } = project();
    const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
    const [asked, help] = await Promise.all([tacit('--version'), tacit('migrate', 'up', '--help')]);
    expect(asked).toEqual({ code: 0, stdout: `${version}\n`, stderr: '' });
    expect(help).toMatchObject({ code: 0, stdout: expect.stringMatching(/MONGODB_URI[^]*Examples:/) });
  });

  test('exits with 2 on wrong usage, and repeats no password', async () => {
    const { tacit } = project();
    const wrong = [
      [],
      ['doctor'],
      ['migrate', 'down', '--steps', '0'],
      ['migrate', 'create', '/'],
      ['dev', '--url=mongodb://me:s3@cret@host'],
    ];
    for (const { code, stderr } of await Promise.all(wrong.map((args) => tacit(...args)))) {
      expect([code, stderr]).toEqual([2, expect.stringContaining('--help')]);
      expect(stderr).not.toMatch(/cret|\n +at /);
    }
  });
});

describe('tacit dev', () => {
  // Each of the two rounds may wait for an election and for a clean shutdown, which take long on a busy disk.
  test('prints a URI, stops on Ctrl-C, and has the data at its next start', { timeout: 180_000 }, async () => {
    const { start, folder } = project();
    for (const count of [1, 2]) {
      const dev = start(['dev', '--port', '0']);
      const uri = await dev.prints(/mongodb:\S+/);
      const client = new MongoClient(uri);
      await client.db().collection('starts').insertOne({});
      expect(await client.db().collection('starts').countDocuments()).toBe(count);
      await client.close();
      dev.child.kill('SIGINT');
      expect(await dev.ended).toEqual({ code: 0, stdout: `${uri}\n`, stderr: expect.stringContaining('Stopped.') });
      // mongod empties it in a clean shutdown.
      expect(readFileSync(join(folder, '.tacit/data/node-0/mongod.lock'), 'utf8')).toBe('');
    }
  });
});

describe('tacit indexes', () => {
  test('diffs without changing, syncs, and drops only when told', async () => {
    const files = {
      'models.ts': `
        import { Embedded, Entity, Field } from 'tacit-odm';
        @Embedded() export class Address {}
        @Entity('users') class User { @Field(String, { unique: true }) email!: string; }
        export const models = [User];`,
      'tsconfig.json': '{ "compilerOptions": { "experimentalDecorators": true } }',
    };
    const { tacit, install } = project(files, { MONGODB_URI });
    const indexes = async (...args: string[]) => {
      const { code, stdout, stderr } = await tacit('indexes', ...args, '--models', 'models.ts');
      return [code, ...lines(stdout || stderr)];
    };
    expect(await indexes('diff')).toEqual([1, expect.stringContaining('npm install --save-dev tsx')]);
    install('tsx');
    await raw.collection('users').createIndex({ age: 1 });
    const [email, age] = ['users email_1 {"email":1}', 'users age_1 {"age":1}'];
    expect(await indexes('diff')).toEqual([1, `missing ${email}`, `extra ${age}`, `2 differences in "${name}".`]);
    expect(await indexes('sync')).toEqual([1, `created ${email}`, `extra ${age}`, expect.stringContaining('--drop')]);
    expect(await indexes('sync', '--drop')).toEqual([0, `dropped ${age}`, `The indexes in "${name}" match 1 model.`]);
    expect((await raw.collection('users').indexes()).map((index) => index.name)).toEqual(['_id_', 'email_1']);
  });
});

describe('tacit models', () => {
  test('pulls models that pass the check, until a document no longer fits', async () => {
    const { tacit, install, folder } = project({ 'tsconfig.json': '{}' }, { MONGODB_URI });
    install('tsx');
    const wrecks = raw.collection<any>('wrecks');
    await wrecks.insertOne({ _id: 1, depth: 30 });
    const pull = ['models', 'pull', '--all', '--collections', 'wrecks', '--out', 'src/models.ts'];
    expect(await tacit(...pull)).toMatchObject({ code: 0, stderr: expect.stringMatching(/#+\] 100% 1\/1 wrecks/) });
    expect(readFileSync(join(folder, 'src/models.ts'), 'utf8')).toContain('@Field(Number) depth!: number;');

    await wrecks.insertOne({ _id: 2, depth: '' });
    const [again, checked] = await Promise.all([tacit(...pull), tacit('models', 'check', '--models', 'src/models.ts')]);
    expect(again).toMatchObject({ code: 1, stderr: expect.stringContaining('--force') });
    expect([checked.code, ...lines(checked.stdout)]).toEqual([
      1,
      `Wreck cannot load 1 of 2 documents in "${name}.wrecks".`,
      ' path found documents expected sample ids',
      ' depth string 1 a number 2',
    ]);
  });
});

describe('the environment', () => {
  test('comes from .env or --env-file as editors save them, and yields to what is set', async () => {
    const text = (database) =>
      `\uFEFFexport MONGODB_URI="${MONGODB_URI.replace(name, database)}" # ours\r\n  # more\r\n`;
    const { tacit, start, folder } = project({ '.env': text(`${name}_a`), 'migrations/.keep': '' });
    writeFileSync(join(folder, 'wide.env'), text(`${name}_b`), 'utf16le');
    const results = await Promise.all([
      tacit('migrate', 'status'),
      tacit('migrate', 'status', '--env-file', 'wide.env'),
      start(['migrate', 'status'], { MONGODB_URI }).ended,
    ]);
    expect(results.map(({ stdout }) => stdout)).toEqual(
      ['_a', '_b', ''].map((end) => `0 migrations for "${name}${end}".\n`),
    );
  });
});

describe('--json', () => {
  test('is all that diff prints, of models found by a glob in files that import each other', async () => {
    const model = (own, other) => `
      import { Entity, Field } from 'tacit-odm';
      import { ${other} } from './${other}.js';
      console.log('loading');
      @Entity('${own}') export class ${own} { @Field(String, { unique: true }) key!: string; static other = () => ${other}; }`;
    const files = {
      'package.json': '{ "type": "module" }',
      'tsconfig.json': '{ "compilerOptions": { "experimentalDecorators": true } }',
      'src/shop/A.ts': model('A', 'B'),
      'src/shop/B.ts': model('B', 'A'),
      'src/shop/A.test.ts': 'throw new Error()',
    };
    const { tacit, install } = project(files, { MONGODB_URI });
    install('tsx');
    const { code, stdout } = await tacit('indexes', 'diff', '--json', '--models', 'src/**/*.ts');
    const missing = { database: name, name: 'key_1', key: { key: 1 }, kind: 'missing' };
    expect([code, JSON.parse(stdout)]).toEqual([1, ['A', 'B'].map((collection) => ({ ...missing, collection }))]);
  });

  test("gives the doctor's findings", async () => {
    const { code, stdout } = await project({}, { MONGODB_URI }).tacit('doctor', '--json');
    const findings = expect.arrayContaining([{ level: 'ok', text: expect.stringContaining('trial transaction') }]);
    expect([code, JSON.parse(stdout)]).toEqual([0, { database: name, ok: true, findings }]);
  });
});

describe('tacit migrate', () => {
  const insert = (text: string) => `(db) => db.collection('notes').insertOne({ text: '${text}' })`;
  const texts = async () => (await stored('notes')).map(({ text }) => text);

  test('creates files that run, and reports on them', async () => {
    const { tacit, folder } = project({}, { MONGODB_URI });
    const first = await tacit('migrate', 'create', '../Add currency');
    expect(first.stdout).toMatch(/^migrations.\d{14}-add-currency\.cjs\n$/);
    writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
    expect((await tacit('migrate', 'create', 'a', '--no-transaction')).stdout).toMatch(/-a\.mjs\n$/);
    const [one, two] = readdirSync(join(folder, 'migrations')).map((file) => file.replace(/\.\w+$/, ''));
    expect(lines((await tacit('migrate', 'up')).stdout)).toEqual([`applied ${one}`, `applied ${two}`]);
    expect((await tacit('migrate', 'status', '--check')).code).toBe(0);
    expect(lines((await tacit('migrate', 'down')).stdout)).toEqual([`reverted ${two}`]);
    expect((await tacit('migrate', 'status', '--check')).code).toBe(1);
    const { code, stdout } = await tacit('migrate', 'status');
    expect([code, ...lines(stdout).slice(1)]).toEqual([
      0,
      `pending ${two}`,
      `2 migrations for "${name}": 1 applied, 1 pending.`,
    ]);
  });

  test.each(['module', 'commonjs'])(
    'loads every kind of file in a %s package, with one copy of Tacit',
    async (type) => {
      const typed = (text: string) => `
      import { DB } from 'tacit-odm';
      export async function up(): Promise<void> {
        await DB.collection('notes').insertOne({ text: DB.currentTransaction ? '${text}' : 'no transaction' });
      }`;
      const files = {
        'package.json': JSON.stringify({ type }),
        'db/1.cjs': `module.exports = { up: ${insert('cjs')} };`,
        'db/2.mjs': `export default { up: ${insert('mjs')} };`,
        'db/3.js': `${type === 'module' ? 'export const ' : 'exports.'}up = ${insert('js')};`,
        'db/9.ts': typed('ts'),
        'db/10.mts': typed('mts'),
        'db/11.cts': typed('cts'),
        'db/_helper.js': 'throw new Error()',
        'db/3.d.ts': '',
      };
      const { tacit, install } = project(files, { MONGODB_URI });
      install('tsx');
      expect(await tacit('migrate', 'up', '--dir', 'db')).toMatchObject({
        code: 0,
        stderr: expect.not.stringContaining('error'),
      });
      expect(await texts()).toEqual(['cjs', 'mjs', 'js', 'ts', 'mts', 'cts']);
    },
  );

  test('applies nothing if a file is broken, and shows no stack', async () => {
    const files = { 'migrations/1.mjs': `export const up = ${insert('a')};`, 'migrations/2.mjs': 'export const =' };
    const { code, stderr } = await project(files, { MONGODB_URI }).tacit('migrate', 'up');
    expect([code, await texts(), ...lines(stderr)]).toEqual([
      1,
      [],
      expect.stringContaining(`Migrating "${name}"`),
      expect.stringContaining('"2" cannot be loaded'),
      expect.stringContaining('2.mjs'),
      'Add --verbose to see where.',
    ]);
  });

  test('says so when nobody has chosen the database', async () => {
    const uri = MONGODB_URI.replace(name, '');
    const { stderr } = await project({ 'migrations/.keep': '' }).tacit('migrate', 'up', '--uri', uri);
    expect(stderr).toMatch(/^Migrating "test" at .* the default/);
  });

  test('runs over several databases, and stops at the first that fails', async () => {
    const [a, b, c] = ['a', 'b', 'c'].map((end) => `${name}_t_${end}`);
    for (const database of [a, b, c]) await raw.client.db(database).createCollection('notes');
    const files = { 'migrations/1.mjs': `export function up(db) { if (db.name === '${b}') throw new Error('no'); }` };
    const { tacit } = project(files, { MONGODB_URI });
    const { code, stderr } = await tacit('migrate', 'up', '--databases', `${name}_t_*`);
    expect([code, stderr]).toEqual([
      1,
      expect.stringContaining(`Stopped in "${b}", after 1 of 3 databases. Not begun: ${c}.`),
    ]);
    expect(JSON.parse((await tacit('migrate', 'status', '--json', '--databases', a!, c!)).stdout)).toEqual([
      { database: a, name: '1', state: 'applied', outOfOrder: false, appliedAt: expect.any(String) },
      { database: c, name: '1', state: 'pending', outOfOrder: false, appliedAt: null },
    ]);
  });

  test('does not take a list with commas for the name of a new database', async () => {
    const { tacit } = project({ 'migrations/1.mjs': 'export function up() {}' }, { MONGODB_URI });
    const { code, stderr } = await tacit('migrate', 'up', '--databases', `${name},other`);
    expect([code, stderr]).toEqual([1, expect.stringContaining('with spaces, not commas')]);
  });

  test('takes a Ctrl-C that npx passes on for the same one, and a later one for a second', async () => {
    const waiting = `
      export const transaction = false;
      export async function up(db, { signal }) {
        // The echo is sent from here, so that no stall of the test's process can make it late.
        signal.addEventListener('abort', () => process.kill(process.pid, 'SIGINT') && console.log('echoed'));
        console.log('midway');
        process.stdin.on('data', () => console.log('alive'));
        await new Promise(() => {});
      }`;
    const run = project({ 'migrations/1.mjs': waiting }, { MONGODB_URI }).start([
      'migrate',
      'up',
      '--database',
      `${name}_npx`,
    ]);
    await run.prints(/midway/);
    run.child.kill('SIGINT');
    await run.prints(/Stopping/);
    await run.prints(/echoed/);
    run.child.stdin.write('\n');
    await run.prints(/alive/);
    await expect.poll(() => (run.child.kill('SIGINT'), run.child.signalCode), { timeout: 20_000 }).toBe('SIGINT');
  });

  /** With HANG it stops after its write, as if that took long. */
  const counting = (id: number, transaction = true) => `
    export const transaction = ${transaction};
    export async function up(db) {
      await db.collection('counters').updateOne({ _id: ${id} }, { $inc: { runs: 1 } }, { upsert: true });
      if (process.env.HANG !== '${id}') return;
      console.log('midway');
      await new Promise((resolve) => process.stdin.once('data', resolve));
    }`;
  const runs = async () => (await stored('counters')).map((counter) => counter.runs);
  const three = (transaction?: boolean) => {
    const files = {
      'migrations/1.mjs': counting(1),
      'migrations/2.mjs': counting(2, transaction),
      'migrations/3.mjs': counting(3),
    };
    return project(files, { MONGODB_URI });
  };

  test('applies each migration once when several processes run at once', async () => {
    const { start } = three(false);
    const racers = [1, 2, 3].map(() => start(['migrate', 'up'], { HANG: '1' }));
    await Promise.all(racers.map(({ prints }) => prints(/midway|Waiting for the lock/)));
    for (const { child } of racers) child.stdin.write('\n');
    const results = await Promise.all(racers.map(({ ended }) => ended));
    expect(results.map(({ code }) => code)).toEqual([0, 0, 0]);
    expect(results.filter(({ stdout }) => stdout.includes('Nothing to apply'))).toHaveLength(2);
    expect(await runs()).toEqual([1, 1, 1]);
  });

  test("outlives a run killed in a transaction, without waiting for the server's minute", async () => {
    const { start, tacit } = three();
    const killed = start(['migrate', 'up', '--lease', '1'], { HANG: '2' });
    await killed.prints(/midway/);
    killed.child.kill('SIGKILL');
    expect(lines((await tacit('migrate', 'up')).stdout)).toEqual(['applied 2', 'applied 3']);
    expect(await runs()).toEqual([1, 1, 1]);
  });

  test('starts a killed migration that has no transaction again, and says so', async () => {
    const { start, tacit } = three(false);
    const killed = start(['migrate', 'up', '--lease', '1'], { HANG: '2' });
    await killed.prints(/midway/);
    killed.child.kill('SIGKILL');
    expect((await tacit('migrate', 'up')).stderr).toContain('Applying 2 from its start, since it was interrupted');
    expect(await runs()).toEqual([1, 2, 1]);
  });

  test('rolls back and frees the lock on Ctrl-C', async () => {
    const { start, tacit } = three();
    const stopped = start(['migrate', 'up'], { HANG: '2' });
    await stopped.prints(/midway/);
    stopped.child.kill('SIGINT');
    expect(await stopped.ended).toMatchObject({ code: 1, stderr: expect.stringContaining('rolled back whole') });
    expect([(await tacit('migrate', 'up', '--lock-timeout', '0')).code, await runs()]).toEqual([0, [1, 1, 1]]);
  });
});
