// Books hours of one room with many callers at once. The test runs this in its own process and in a second one.
import type { Database } from 'tacit-odm';

export const CALLERS = 25;

/** Each caller checks first, and goes on only when `allChecked` resolves, so that every first attempt races. */
export function bookAll(db: Database, usesLock: boolean, allChecked: () => Promise<unknown>) {
  const bookings = db.collection('bookings');
  let checked = 0;
  let open!: (gate: Promise<unknown>) => void;
  const gate = new Promise((resolve) => (open = resolve));
  const book = (_: unknown, caller: number) =>
    db.transaction(async ({ attempt }) => {
      const [from, to] = [caller % 8, (caller % 8) + 2];
      if (await bookings.countDocuments({ from: { $lt: to }, to: { $gt: from } })) return;
      if (attempt === 1 && ++checked === CALLERS) open(allChecked());
      await gate;
      if (usesLock) await db.lock('room:12');
      await bookings.insertOne({ from, to });
    });
  return Promise.all(Array.from({ length: CALLERS }, book));
}
