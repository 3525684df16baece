// Runs each framework's recipe as the manual prints it.
import { blocksOf, type Site } from './site.js';

export const FRAMEWORKS = ['hono@5.0.3', 'koa@3.3.0', '@trpc/server@11.25.2', 'graphql@17.1.0'];

const PRELUDE = `
import assert from 'node:assert/strict';
import { DB } from 'tacit-odm';
await DB.connect();
const accounts = DB.collection('opened');
await accounts.deleteMany({});
async function openAccount({ number }) {
  await accounts.insertOne({ number });
  if (number === 2) throw new Error('Refused');
  return number === 3 ? undefined : { number };
}`;

/** Each defines `open(number)`, which makes one request and says whether it succeeded. */
const CLIENTS = {
  Hono: `app.onError((_, c) => c.text('Failed', 500));
    const open = async (number) =>
      (await app.request('/accounts', { method: 'POST', body: JSON.stringify({ number }) })).ok;`,
  Koa: `app.middleware.unshift(async (ctx, next) => {
      ctx.request.body = { number: Number(ctx.query.number) };
      await next().catch(() => (ctx.status = 500));
    });
    const server = app.listen(0, '127.0.0.1').unref();
    await new Promise((resolve) => server.once('listening', resolve));
    const open = async (number) =>
      (await fetch(\`http://127.0.0.1:\${server.address().port}/?number=\${number}\`, { method: 'POST' })).ok;`,
  tRPC: `const router = t.router({
      open: atomic.input((value) => value).mutation(async ({ input }) => assert.ok(await openAccount(input))),
    });
    const open = (number) => router.createCaller({}).open({ number }).then(() => true, () => false);`,
  GraphQL: `import { buildSchema, parse } from 'graphql';
    const schema = buildSchema('type Query { n: Int } type Mutation { note: Int, open(number: Int): Int }');
    const rootValue = {
      note: () => accounts.updateOne({ number: 1 }, { $inc: { notes: 1 } }).then(() => 1),
      open: async (input) => (await openAccount(input)).number,
    };
    const open = async (number) => {
      const document = parse(\`mutation { note open(number: \${number}) }\`);
      const { data, errors } = await executeAtomically({ schema, rootValue, document });
      assert.equal(data === null, errors !== undefined);
      return errors === undefined;
    };`,
};

/** The second request throws after its write, the third is refused after its write, and the fourth meets a conflict. */
const REQUESTS = `
assert.deepEqual([await open(1), await open(2), await open(3)], [true, false, false]);
const data = { failCommands: ['insert'], errorCode: 112, appName: DB.client.options.appName };
await DB.client.db('admin').command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });
assert.equal(await open(4), true);
assert.deepEqual(await accounts.distinct('number'), [1, 4]);
assert.ok(((await accounts.findOne({ number: 1 })).notes ?? 1) === 1);
await DB.close();
console.log('The recipe passed.');`;

export async function checkRecipes(site: Site, node: string): Promise<void> {
  for (const [name, client] of Object.entries(CLIENTS)) {
    const recipe = await blocksOf('docs/frameworks.md', name, 'js');
    await site.write({ [`${name}.mjs`]: [PRELUDE, recipe, client, REQUESTS].join('\n') });
    await site.expect('The recipe passed.', node, `${name}.mjs`);
  }
}
