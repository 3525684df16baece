import { Database } from 'tacit-odm';
import { exampleServer } from '../support/server.js';
import { tour } from '../support/tour.js';
import { createApp } from './app.js';

const tenants = new Map(['acme', 'globex'].map((tenant) => [tenant, `tacit_example_nestjs_${tenant}`]));
const server = await exampleServer();
const app = await createApp({ uri: server.uri, database: 'tacit_example_nestjs' }, tenants);
await app.listen(0, '127.0.0.1');
const origin = await app.getUrl();
const db = app.get<Database>(Database);

try {
  await tour(origin, db, tenants);
} finally {
  await app.close();
  await server.stop();
}
