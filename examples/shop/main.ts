import { exampleServer } from '../support/server.js';
import { tour } from './tour.js';

const server = await exampleServer();
try {
  await tour(server.uri, 'tacit_example_shop', console.log);
} finally {
  await server.stop();
}
