import { addKeeper, Ambient } from '../context/index.js';
import { type Method, wrap } from './methods.js';

/** Tacit cannot join a transaction that Mongoose runs, so a write there would survive its rollback. */
export function guardOwnTransactions(connection: object): void {
  const running = new Ambient({ isOpen: false });
  addKeeper({
    isInTransaction: () => running.current.isOpen,
    refusal:
      "This write is inside Mongoose's connection.transaction() or session.withTransaction(), so it would " +
      'survive a rollback. It was not sent. Use DB.transaction() instead, which Mongoose joins.',
  });
  const guard = (session: object): object => {
    wrap(session, 'withTransaction', async (_, args, original) => {
      const transaction = { isOpen: true };
      try {
        return await running.run(transaction, () => original(...args));
      } finally {
        transaction.isOpen = false;
      }
    });
    return session;
  };
  // connection.transaction() and Model.startSession() get their sessions here too.
  wrap(connection, 'startSession', async (_, args, original) => guard((await original(...args)) as object));
  wrap(connection, 'withSession', (_, args, original) =>
    typeof args[0] === 'function'
      ? original((session: object) => (args[0] as Method)(guard(session)))
      : original(...args),
  );
}
