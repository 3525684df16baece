import { Entity, Field, Model, Version } from 'tacit-odm';
import { useDatabase } from './harness.js';

@Entity('accounts')
export class Account extends Model {
  @Field(Number, { unique: true }) number!: number;
  @Field(Number) balance = 100;
  @Field(String, { optional: true }) note?: string;
  @Field([String]) tags: string[] = [];
}

@Entity('stock')
export class Stock extends Model {
  @Field(Number) count = 10;
  @Field(String, { optional: true }) note?: string;
  @Version() version!: number;
}

/** `useDatabase` with the models that most transaction tests share. */
export function useBank(options: Parameters<typeof useDatabase>[0] = {}) {
  const harness = useDatabase({ ...options, models: [Account, Stock, ...(options.models ?? [])] });
  const accounts = () => harness.raw.collection('accounts').find().sort({ number: 1 }).toArray();
  return {
    ...harness,
    numbers: async () => (await accounts()).map(({ number }) => number),
    balances: async () => (await accounts()).map(({ balance }) => balance),
    /** The two ways in which an attempt is made to run again. */
    forcedRetries: [
      ['a write conflict', () => harness.fail(['insert', 'update', 'delete'], 112)],
      ['a transient commit error', () => harness.fail('commitTransaction', 251)],
    ] as const,
  };
}

export const account = (number: number) => Account.where('number', number).firstOrFail();

export const built = (fields: Partial<Account>) => Object.assign(new Account(), fields);

/** Collects process warnings instead of printing them, until disposed of. */
export function captureWarnings() {
  const printers = process.listeners('warning');
  const warnings: (Error & { code?: string })[] = [];
  process.removeAllListeners('warning');
  const first = new Promise<(typeof warnings)[number]>((resolve) =>
    process.on('warning', (warning) => {
      warnings.push(warning);
      resolve(warning);
    }),
  );
  return {
    warnings,
    first,
    [Symbol.dispose]() {
      process.removeAllListeners('warning');
      for (const printer of printers) process.on('warning', printer);
    },
  };
}
