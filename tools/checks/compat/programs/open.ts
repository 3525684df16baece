// Opens what store.ts has left, and goes on working with it.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { after, test } from 'node:test';
import { DB, type OutboxMessage } from 'tacit-odm';
import { asJson, Book, connect, FIRST, Item, type Notes, orders, PAYLOAD, readBack, REVISIONS } from './stored.js';

const notes = JSON.parse(readFileSync(process.argv[2] ?? '', 'utf8')) as Notes;
const LIMIT = { timeout: 30_000 };

function nextMessage(topic: string): Promise<OutboxMessage> {
  return new Promise((resolve, reject) => void DB.outbox.consume(topic, resolve).catch(reject));
}

await connect();
after(() => DB.close());

void test('documents, indexes, files and parked messages read as they did', LIMIT, async () => {
  const { items, indexes, files, parked } = notes;
  assert.deepEqual(await readBack(), { items, indexes, files, parked });
  assert.deepEqual(await DB.diffIndexes(), []);
});

void test('page cursors go on where they stood', LIMIT, async () => {
  for (const [index, query] of orders().entries()) {
    const { items } = await query.page({ size: 10, after: notes.pages[index]?.after });
    assert.equal(items.length, 5);
    assert.deepEqual(
      items.map(({ number }) => number),
      notes.pages[index]?.numbers,
    );
  }
});

void test('a session token gives a session its time', LIMIT, async () => {
  await using session = DB.startSession({ after: notes.sessionToken });
  assert.notEqual(await session.run(() => session.operationTime), undefined);
  assert.equal(await session.run(() => Book.count()), 2);
});

void test('a resume token gives the next change', LIMIT, async () => {
  await using stream = Item.watch({ resumeAfter: notes.resumeToken });
  const next = await stream.next();
  assert(next.done !== true && next.value.operationType === 'insert');
  assert.equal(next.value.fullDocument.number, 7);
});

void test('every revision of a file downloads', LIMIT, async () => {
  for (const [revision, bytes] of REVISIONS.entries()) {
    assert.deepEqual(await buffer(DB.files().download('report.txt', { revision })), bytes);
  }
});

void test('waiting and parked messages are delivered', LIMIT, async () => {
  const waiting = await nextMessage('waiting');
  assert.deepEqual({ ...waiting }, { id: notes.messageId, topic: 'waiting', payload: PAYLOAD, attempt: 1 });
  assert.equal(await DB.outbox.redrive({ topic: 'failing' }), 1);
  assert.deepEqual((await nextMessage('failing')).payload, PAYLOAD);
});

void test("migrations take over a dead run's lock, and repeat only what it left unfinished", LIMIT, async () => {
  const second = { name: '2-second', transaction: false, up: () => undefined, down: () => undefined };
  const migrator = DB.migrations({ from: [FIRST, second] });
  const [applied, unfinished] = await migrator.status();
  assert.equal(asJson(applied?.appliedAt), notes.appliedAt);
  assert.match(unfinished?.state ?? '', /^(running|interrupted)$/);
  assert.deepEqual(await migrator.up(), ['2-second']);
  assert.equal(await DB.collection('runs').countDocuments(), 1);
  assert.deepEqual(await migrator.down({ steps: 2 }), ['2-second', '1-first']);
});

void test('documents can be saved and restored, under their unique indexes', LIMIT, async () => {
  const item = await Item.where('number', 5).withDeleted().firstOrFail();
  await item.restore();
  item.stock.set('south', 1);
  await item.save();
  assert.equal((await Item.where('number', 5).firstOrFail()).stock.size, 2);
  await assert.rejects(Book.create({ number: 8, isbn: 'isbn-7' }), { code: 'DUPLICATE_KEY' });
});
