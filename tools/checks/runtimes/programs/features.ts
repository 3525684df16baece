// One use of each feature that leans on Node's streams, timers, modules or processes, for the runtimes that imitate Node.
import assert from 'node:assert/strict';
import { Buffer } from 'node:buffer';
import { mkdirSync, writeFileSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { DB, Entity, Field, Model } from 'tacit-odm';
import { assertCount, startServer, withTestDatabase } from 'tacit-odm/testing';

@Entity('notes')
class Note extends Model {
  @Field(String) text!: string;
}

const refusal = new Error('Refused');
const refused = (work: Promise<unknown>): Promise<void> => assert.rejects(work, (error) => error === refusal);

await DB.connect({ models: [Note] });

const changes = Note.watch();
await changes.ready;
const delivered = new Promise((resolve) => void DB.outbox.consume('noted', ({ payload }) => resolve(payload)));
await DB.transaction(async () => {
  await Note.create({ text: 'kept' });
  await refused(
    DB.transaction(() => Note.create({ text: 'undone' }).then(() => Promise.reject(refusal)), {
      propagation: 'nested',
    }),
  );
  await DB.files().upload('note.txt', Buffer.from('a file'));
  await DB.outbox.publish('noted', 'a message');
});
assert.deepEqual([await delivered, await text(DB.files().download('note.txt'))], ['a message', 'a file']);
const change = await changes.next();
assert.ok(!change.done && change.value.operationType === 'insert');
await changes.close();
for await (const note of Note.query().stream()) assert.equal(note.text, 'kept');

assert.equal(await DB.within({ database: `${DB.name}_other` }, () => Note.count()), 0);
assert.equal(await DB.withSession(() => Note.count(), { snapshot: true }), 1);
await assert.rejects(
  DB.transaction(() => new Promise(() => undefined), { timeoutMS: 20 }),
  { code: 'TRANSACTION_TIMEOUT' },
);

mkdirSync('migrations');
writeFileSync('migrations/1-clear.ts', "export const up = (db: any) => db.collection('notes').deleteMany({});");
assert.deepEqual([await DB.migrations({ from: 'migrations' }).up(), await Note.count()], [['1-clear'], 0]);
await DB.close();

const server = await startServer();
await withTestDatabase({ uri: server.uri }, () => Note.create({ text: 'in a test' }).then(() => assertCount(Note, 1)));
await server.stop();

console.log('The features passed.');
