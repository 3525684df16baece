// Runs in a production install, which has none of the optional peers.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import * as tacit from 'tacit-odm';
import * as testing from 'tacit-odm/testing';

const require = createRequire(import.meta.url);

for (const [name, imported] of Object.entries({ 'tacit-odm': tacit, 'tacit-odm/testing': testing })) {
  const required = Object.entries(require(name) as object);
  assert.notEqual(required.length, 0);
  for (const [key, value] of required) assert.equal(Reflect.get(imported, key), value, `${key} of ${name}`);
}

const { DB } = require('tacit-odm') as typeof tacit;
const server = await testing.startServer();
await tacit.DB.connect(server.uri, { models: [] });
await tacit.DB.beginTransaction();
await DB.collection('notes').insertOne({ text: 'written through require' });
await tacit.DB.rollback();
assert.equal(await DB.collection('notes').countDocuments(), 0);
await DB.close();
await server.stop();

// No machine has this version, so only the downloader could supply it.
delete process.env.MONGOD_BINARY;
await assert.rejects(testing.startServer({ version: '0.0.1' }), (error) => {
  assert.ok(error instanceof tacit.TacitError, 'the entry points share one TacitError');
  assert.equal(error.code, 'MISSING_DEPENDENCY');
  assert.match(error.message, /npm install --save-dev mongodb-memory-server-core/);
  return true;
});

console.log('The consumer program passed.');
