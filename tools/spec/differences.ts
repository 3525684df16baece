/** A test in which Tacit deliberately does not act as a driver does. docs/conformance.md lists the same. */
export interface Difference {
  /** The `description` of the file, and that of the test. */
  readonly file: string;
  readonly test: string;
  /** The test still runs, and is skipped only if this is how it fails. */
  readonly failsWith: RegExp;
  readonly reason: string;
}

const DOOMED = 'after a server error Tacit sends nothing more, and fails later calls with TRANSACTION_DOOMED';
const SNAPSHOT_TESTS = [
  'Find operation with snapshot and snapshot time',
  'Distinct operation with snapshot and snapshot time',
  'Aggregate operation with snapshot and snapshot time',
  'countDocuments operation with snapshot and snapshot time',
  'Mixed operation with snapshot and snapshotTime',
];

export const DIFFERENCES: readonly Difference[] = [
  {
    file: 'abort',
    test: 'abort ignores TransactionAborted',
    failsWith: /^operation 4 \(insertOne\): .* codeName NoSuchTransaction, got TacitError 'TRANSACTION_DOOMED'/,
    reason: DOOMED,
  },
  {
    file: 'errors',
    test: 'write conflict commit',
    failsWith: /^operation 6 \(commitTransaction\): .* codeName NoSuchTransaction, got TacitError 'TRANSACTION_DOOMED'/,
    reason: DOOMED,
  },
  {
    file: 'error-labels',
    test: 'add TransientTransactionError label to connection errors, but do not add RetryableWriteError label',
    failsWith: /^client0: expected 5 events, got \d \(insert(, abortTransaction)+\)$/,
    reason: DOOMED,
  },
  {
    file: 'commit',
    test: 'withTransaction commits after callback returns (second transaction)',
    failsWith: /^client0: expected 4 events, got 3 \(insert, commitTransaction, insert\)$/,
    reason: 'db.transaction commits its own transaction only, never a second one that its callback leaves open',
  },
  {
    file: 'transaction-options',
    test: 'readPreference inherited from client',
    failsWith: /^operation 4 \(find\): expected an error, but it succeeded$/,
    reason: "a transaction does not inherit the client's read preference, and reads from the primary",
  },
  {
    file: 'client bulkWrite transactions',
    test: 'client bulkWrite with writeConcern in a transaction causes a transaction error',
    failsWith: /^operation 2 \(clientBulkWrite\): expected an error, but it succeeded$/,
    reason: "db.native leaves the call to Node's driver, which does not refuse the option",
  },
  ...SNAPSHOT_TESTS.map((test) => ({
    file: 'snapshot-sessions',
    test,
    failsWith: /the runner has no session operation "getSnapshotTime"$/,
    reason: "a session's snapshot time is internal to the driver, and Tacit neither gives nor takes one",
  })),
];
