// What store.ts, on the last release, and open.ts, on this checkout, have in common.
import { Decimal128, ObjectId } from 'mongodb';
import {
  CreatedAt,
  type Database,
  DB,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  Index,
  mapOf,
  type Migration,
  Model,
  type Query,
  Variant,
  Version,
} from 'tacit-odm';

@Embedded()
class Size {
  @Field(Number, { index: true }) width = 1;
}

@Entity('items')
@Index({ shelf: 1, number: -1 })
@Index({ title: 'text' })
@Index({ createdAt: 1 }, { expireAfterSeconds: 86_400 })
export class Item extends Model {
  @Field(Number, { unique: true }) number!: number;
  @Field(String, { unique: true, optional: true }) code?: string;
  @Field(String, { name: 't' }) title = '';
  @Field(String, { nullable: true }) shelf: string | null = null;
  @Field(Decimal128) price = new Decimal128('1.50');
  @Field(BigInt) serial = 2n ** 60n;
  @Field([Size]) sizes: Size[] = [new Size()];
  @Field(mapOf(Number)) stock = new Map([['north', 2]]);
  @CreatedAt() createdAt!: Date;
  @DeletedAt() deletedAt?: Date | null;
  @Version() version!: number;
}

@Variant('book')
export class Book extends Item {
  @Field(String, { unique: true }) isbn!: string;
}

/** What the application keeps outside the database, and what the release made of its own data. */
export interface Notes {
  readonly items: unknown;
  readonly indexes: unknown;
  readonly files: unknown;
  readonly parked: unknown;
  readonly messageId: string;
  readonly appliedAt: unknown;
  /** For each of `orders()`: the cursor after the first page, and the numbers that follow it. */
  readonly pages: { readonly after: string | null; readonly numbers: number[] }[];
  readonly sessionToken: string;
  readonly resumeToken: string;
}

export const PAYLOAD = { id: new ObjectId('65f1c0ffee0ddba11c0ffee0'), at: new Date(5), list: [1, null, { $a: 'é' }] };
export const REVISIONS = [Buffer.from('The first revision has several chunks.'), Buffer.alloc(0), Buffer.from('Third')];

export const FIRST: Migration<Database> = {
  name: '1-first',
  up: (db) => db.collection('runs').insertOne({}),
  down: (db) => db.collection('runs').deleteMany({}),
};

export const orders = (): Query<Item>[] => [
  Item.query(),
  Item.query().orderBy('shelf').orderBy('number', 'desc'),
  Item.query().orderBy('createdAt', 'desc'),
  Item.query().orderBy('price').orderBy('serial'),
  Item.query()
    .orderBy('title')
    .options({ collation: { locale: 'en', strength: 2 } }),
];

export const asJson = (value: unknown): unknown => JSON.parse(JSON.stringify(value));

export async function connect(): Promise<void> {
  await DB.connect(process.env.MONGODB_URI, { database: 'stored', models: [Item, Book], onError: () => undefined });
}

export async function readBack(): Promise<Pick<Notes, 'items' | 'indexes' | 'files' | 'parked'>> {
  const items = await Item.query().withDeleted().orderBy('number').all();
  const collections = ['items', 'fs.files', 'fs.chunks'].map((name) => DB.client.db(DB.name).collection(name));
  return {
    items: asJson(items.map((item) => [item.constructor.name, item.toJSON()])),
    indexes: asJson(await Promise.all(collections.map((collection) => collection.indexes()))),
    files: asJson(await DB.files().find()),
    parked: asJson(await DB.outbox.parked()),
  };
}
