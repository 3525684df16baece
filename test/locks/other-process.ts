import { once } from 'node:events';
import { Database } from 'tacit-odm';
import { bookAll } from './booking.js';

const db = await Database.connect(process.argv[2]!, { database: process.argv[3], writeConcern: { w: 1 } });
process.on('disconnect', () => void db.close());
for (;;) {
  const order = once(process, 'message');
  process.send!('idle');
  const [usesLock] = await order;
  await bookAll(db, usesLock, () => (process.send!('checked'), once(process, 'message')));
}
