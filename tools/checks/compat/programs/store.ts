// Stores one of everything, and then dies in a migration, holding the lock.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { DB } from 'tacit-odm';
import { asJson, Book, connect, FIRST, Item, type Notes, orders, PAYLOAD, readBack, REVISIONS } from './stored.js';

await connect();
await Item.insertMany(
  ['b', 'A', 'a', 'C', 'B', 'c'].map((title, number) => ({ number, title, shelf: number % 2 ? 'top' : null })),
);
await Item.deleteOne({ number: 5 });

const stream = Item.watch();
await stream.ready;
const sessionToken = await DB.withSession(async (session) => {
  for (const number of [6, 7]) await Book.create({ number, isbn: `isbn-${number}`, code: `code-${number}` });
  return session.token();
});
const first = await stream.next();
assert(first.done !== true);
await stream.close();

const pages: Notes['pages'] = [];
for (const query of orders()) {
  const { next: after } = await query.page({ size: 2 });
  const { items } = await query.page({ size: 10, after });
  pages.push({ after, numbers: items.map(({ number }) => number) });
}

for (const [revision, bytes] of REVISIONS.entries()) {
  await DB.transaction(() => DB.files().upload('report.txt', bytes, { chunkSizeBytes: 8, metadata: { revision } }));
}

const messageId = await DB.transaction(() => DB.outbox.publish('waiting', PAYLOAD));
await DB.outbox.publish('failing', PAYLOAD);
const worker = await DB.outbox.consume('failing', () => Promise.reject(new Error('Refused.')), { maxAttempts: 1 });
while ((await DB.outbox.parked()).length === 0) await sleep(20);
await worker.stop();

await DB.migrations({ from: [FIRST] }).up();
const [applied] = await DB.migrations({ from: [FIRST] }).status();

const notes: Notes = {
  ...(await readBack()),
  messageId,
  appliedAt: asJson(applied?.appliedAt),
  pages,
  sessionToken,
  resumeToken: first.value.resumeToken,
};
writeFileSync(process.argv[2] ?? '', JSON.stringify(notes));

const dying = { name: '2-second', transaction: false, up: () => process.exit(0) };
await DB.migrations({ from: [FIRST, dying], leaseMS: 1_000 }).up();
