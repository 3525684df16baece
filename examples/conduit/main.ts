import { once } from 'node:events';
import { DB } from 'tacit-odm';
import { exampleServer } from '../support/server.js';
import { createApp } from './app.js';
import { models } from './models.js';

const port = Number(process.env.PORT ?? 3000);
const server = await exampleServer();
await DB.connect(server.uri, { database: 'tacit_example_conduit', models, strictUpdates: true });
const http = createApp().listen(port, '127.0.0.1');
await once(http, 'listening');
console.log(`Conduit is at http://127.0.0.1:${port}/api. Stop it with Ctrl+C.`);

await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
await once(http.close(), 'close');
await DB.close();
await server.stop();
