import { Database } from 'tacit-odm';
import { Account } from '../bank/account.js';
import { exampleServer } from '../support/server.js';
import { tour } from '../support/tour.js';
import { createApp } from './app.js';

const tenants = new Map(['acme', 'globex'].map((tenant) => [tenant, `tacit_example_fastify_${tenant}`]));
const server = await exampleServer();
const db = await Database.connect(server.uri, {
  database: 'tacit_example_fastify',
  models: [Account],
  strictUpdates: true,
});
// Fastify calls onClose once requests have drained.
const app = createApp(db, tenants).addHook('onClose', () => db.close());
const origin = await app.listen({ port: 0, host: '127.0.0.1' });

try {
  await tour(origin, db, tenants);
} finally {
  await app.close();
  await server.stop();
}
