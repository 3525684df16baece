import { READ_OPTIONS } from '../codec/index.js';
import { isServerError } from '../errors/index.js';
import { type DatabaseRef, RawCollection } from '../gateway/index.js';
import { checkFormat, FORMAT, RECORDS } from './format.js';

export interface MigrationRecord {
  /** The migration's name. */
  _id: string;
  v: number;
  /** The last two are for a migration with no transaction, from its start to its end. */
  state: 'applied' | 'applying' | 'reverting';
  /** Its place in the order in which migrations were applied. */
  sequence: number;
  /** The lock's token in the run that wrote it. */
  token: number;
  changedAt: Date;
}

const NAMESPACE_EXISTS = 48;

/** What has been applied to one database. Its writes join the ambient transaction. */
export class Records {
  readonly #databaseRef: DatabaseRef;
  readonly #documents: RawCollection<MigrationRecord>;

  constructor(databaseRef: DatabaseRef) {
    this.#databaseRef = databaseRef;
    const options = { database: databaseRef.db.databaseName, readPreference: 'primary', readConcern: 'local' } as const;
    this.#documents = new RawCollection(databaseRef.connection, RECORDS, options);
  }

  /** By name, the first applied first. */
  async read(): Promise<Map<string, MigrationRecord>> {
    const records = await this.#documents.find({}, { ...READ_OPTIONS, sort: { sequence: 1 } }).toArray();
    for (const record of records) checkFormat(RECORDS, record);
    return new Map(records.map((record) => [record._id, record]));
  }

  /** Not every transaction may create a collection. */
  async createCollection(): Promise<void> {
    await this.#databaseRef.db
      .createCollection(RECORDS, { writeConcern: { w: 'majority' } })
      .catch((error: unknown) => {
        if (!(isServerError(error) && error.code === NAMESPACE_EXISTS)) throw error;
      });
  }

  async write(name: string, facts: Pick<MigrationRecord, 'state' | 'sequence' | 'token'>): Promise<void> {
    const update = { $set: { v: FORMAT, ...facts }, $currentDate: { changedAt: true } } as const;
    await this.#documents.updateOne({ _id: name }, update, { upsert: true });
  }

  async remove(name: string): Promise<void> {
    await this.#documents.deleteOne({ _id: name });
  }
}
