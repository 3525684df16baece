import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { Database } from 'tacit-odm';
import { Account } from '../bank/account.js';
import { exampleServer } from '../support/server.js';
import { tour } from '../support/tour.js';
import { createApp } from './app.js';

const tenants = new Map(['acme', 'globex'].map((tenant) => [tenant, `tacit_example_express_${tenant}`]));
const server = await exampleServer();
const db = await Database.connect(server.uri, {
  database: 'tacit_example_express',
  models: [Account],
  strictUpdates: true,
});
const http = createApp(db, tenants).listen(0, '127.0.0.1');
await once(http, 'listening');
const origin = `http://127.0.0.1:${(http.address() as AddressInfo).port}`;

try {
  await tour(origin, db, tenants);
} finally {
  // Requests drain first, and then the connection closes.
  await once(http.close(), 'close');
  await db.close();
  await server.stop();
}
