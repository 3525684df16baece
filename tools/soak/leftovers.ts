import type { Document, MongoClient } from 'mongodb';

/** The driver has no public count of these. */
interface ClientInternals {
  readonly s: { readonly activeSessions: ReadonlySet<unknown>; readonly activeCursors: ReadonlySet<unknown> };
}

/** What is open now, by name: in `client`, and on its server as `witness` sees it. */
export async function openThings(client: MongoClient, witness: MongoClient): Promise<Record<string, number>> {
  const { activeSessions, activeCursors } = (client as unknown as ClientInternals).s;
  const inClient = { 'sessions in the client': activeSessions.size, 'cursors in the client': activeCursors.size };
  const { transactions, metrics } = (await witness.db('admin').command({ serverStatus: 1 })) as {
    transactions: { currentOpen: number };
    metrics: { cursor: { open: { total: number } } };
  };
  return {
    ...inClient,
    'transactions on the server': transactions.currentOpen,
    'cursors on the server': metrics.cursor.open.total,
  };
}

/** The sessions that were used since the server last flushed its record of them, which it does every five minutes. */
export async function serverSessions(witness: MongoClient): Promise<number> {
  const status: Document = await witness.db('admin').command({ serverStatus: 1 });
  return (status.logicalSessionRecordCache as { activeSessionsCount: number }).activeSessionsCount;
}
