// Runs RealWorld's Postman collection against examples/conduit. The collection is kept outside the repository.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { resolve } from 'node:path';
import { DB } from 'tacit-odm';
import { createApp } from '../../examples/conduit/app.js';
import { models } from '../../examples/conduit/models.js';
import { exampleServer } from '../../examples/support/server.js';
import { check, ROOT, run } from './support/run.js';

const NEWMAN = 'newman@6.2.1';

const [folder] = process.argv.slice(2);
if (folder === undefined) throw new Error('Pass the folder that holds Conduit.postman_collection.json.');

const name = `u${randomUUID().slice(0, 8)}`;
const server = await exampleServer();
await DB.connect(server.uri, { database: `tacit_realworld_${name}`, models, strictUpdates: true });
const http = createApp().listen(0, '127.0.0.1');
await once(http, 'listening');
const variables = {
  APIURL: `http://127.0.0.1:${(http.address() as AddressInfo).port}/api`,
  USERNAME: name,
  EMAIL: `${name}@example.com`,
  PASSWORD: 'password',
};

await check("examples/conduit passes RealWorld's API tests", async () => {
  const output = await run(ROOT, [
    ...['npx', '--yes', NEWMAN, 'run', resolve(folder, 'Conduit.postman_collection.json'), '--color', 'off'],
    ...Object.entries(variables).flatMap(([key, value]) => ['--global-var', `${key}=${value}`]),
  ]);
  const [, total = '0', failed] = /assertions\D+(\d+)\D+(\d+)/.exec(output) ?? [];
  if (total === '0' || failed !== '0') throw new Error(output);
  console.log(`${total} assertions, none failed`);
});

await once(http.close(), 'close');
await DB.command({ dropDatabase: 1 });
await DB.close();
await server.stop();
