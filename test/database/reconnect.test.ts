import { MongoClient } from 'mongodb';
import { Database, DB, Embedded, Entity, Field, Model, Variant } from 'tacit-odm';
import { afterAll, afterEach, describe, expect, it } from 'vitest';
import { Account, Stock } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { serverUri } from '../support/server.js';

const database = `test_reconnect_${process.pid}`;
const client = new MongoClient(serverUri());
const [main, second] = [client.db(database), client.db(`${database}_second`)];
const connect = (options = {}) => DB.connect(serverUri(), { database, ...options });

afterEach(async () => {
  await DB.close();
  await Promise.all([main.dropDatabase(), second.dropDatabase()]);
});
afterAll(() => client.close());

describe('a further DB.connect', () => {
  it('shares the connection and adds its models, also concurrently', async () => {
    const clients = await Promise.all(
      [[Stock], [], [Account]].map(async (models) => (await connect({ models })).client),
    );
    expect(new Set(clients).size).toBe(1);
    expect(await main.collection('accounts').indexExists('number_1')).toBe(true);
    await DB.within({ database: second.databaseName }, () => undefined);
    expect((await second.collections()).map((c) => c.collectionName).sort()).toEqual(['accounts', 'stock']);
  });

  it('sends nothing if nothing is new, and takes the latest onError', async () => {
    const options = () => ({ models: [Account], monitorCommands: true, transaction: { retries: 3 } });
    await connect({ ...options(), onError: () => {} });
    const sent: unknown[] = [];
    DB.client.on('commandStarted', (event) => sent.push(event));
    const reported = signal<unknown>();
    await connect({ ...options(), onError: reported.fire });
    await DB.connect(DB.client, { database });
    DB.afterCommit(() => Promise.reject('late'));
    expect([sent, await reported.fired]).toEqual([[], 'late']);
  });

  it('is refused, with what differs, for another target or other options', async () => {
    await connect({ sync: false });
    const attempts = {
      URI: DB.connect(`${serverUri()}&appName=other`, { database }),
      MongoClient: DB.connect(client, { database }),
      database: connect({ database: 'other' }),
      sync: connect({ sync: true }),
      transaction: connect({ transaction: { writeConcern: { w: 'majority' } } }),
      maxPoolSize: connect({ maxPoolSize: 2 }),
    };
    const errors = await Promise.all(Object.values(attempts).map(failure));
    expect(errors.map(({ code, message }) => `${code} ${/(\w+)\. Await/.exec(message)?.[1]}`)).toEqual(
      Object.keys(attempts).map((what) => `INVALID_ARGUMENT ${what}`),
    );
  });

  it('waits for a close that is under way, and connects anew', async () => {
    const { client: first } = await connect();
    await Promise.all([DB.close(), connect()]);
    expect([DB.client === first, await DB.collection('notes').countDocuments()]).toEqual([false, 0]);
  });

  it('shares the failure of the call that it waited for, and can then be made again', async () => {
    const results = await Promise.allSettled([DB.connect('not a URI'), DB.connect('not a URI')]);
    expect(results.map((result: any) => result.reason.code)).toEqual(['CONNECTION_FAILED', 'CONNECTION_FAILED']);
    expect((await connect()).name).toBe(database);
  });
});

describe('a class that is declared again', () => {
  function declareAudit(name = 'Audit', options = {}) {
    @Entity('audits')
    class Audit extends Model {
      @Field(String, options) what = 'login';
    }
    return Object.defineProperty(Audit, 'name', { value: name });
  }
  const counts = () => Promise.all([main, second].map((db) => db.collection('audits').countDocuments()));
  const connectSecond = (model: any) => Database.connect(client, { database: second.databaseName, models: [model] });

  it('stays on the connection that lists its old declaration, unlike another class of that collection', async () => {
    await connect();
    const db = await connectSecond(declareAudit());
    await declareAudit().create({});
    expect(await counts()).toEqual([0, 1]);
    await declareAudit('LocalAudit').create({});
    expect(await counts()).toEqual([1, 1]);
    await db.close();
  });

  it('is refused if minified names leave its connection in doubt', async () => {
    await connect();
    const db = await connectSecond(declareAudit('a'));
    expect((await failure(declareAudit('b').create({}))).message).toContain('minified');
    expect(await counts()).toEqual([0, 0]);
    await db.close();
  });

  it("takes the old one's place among the connection's models", async () => {
    await connect({ models: [declareAudit('Audit', { index: true })] });
    await connect({ models: [declareAudit()] });
    expect(await DB.diffIndexes()).toMatchObject([{ name: 'what_1', kind: 'extra' }]);
  });

  it('replaces the old variant, whose instances can still be saved whole', async () => {
    @Entity('payments')
    class Payment extends Model {}
    function declareCard() {
      @Variant('card')
      class Card extends Payment {
        @Field(String) last4 = '0000';
      }
      return Card;
    }
    await connect();
    const old = await declareCard().create({});
    const Reloaded = declareCard();
    old.last4 = '1234';
    await DB.repository(Payment).save(old);
    const loaded = await Payment.findOne();
    expect(loaded).toBeInstanceOf(Reloaded);
    expect(loaded).toMatchObject({ last4: '1234' });
  });

  it('replaces an embedded variant in the models declared after it, and either declaration can be stored', async () => {
    @Embedded()
    class Block {}
    function declareImage(url: string) {
      @Variant('image')
      class Image extends Block {
        @Field(String) url = url;
      }
      return Image;
    }
    function declarePage() {
      @Entity('pages')
      class Page extends Model {
        @Field([() => Block]) blocks: Block[] = [];
      }
      return Page;
    }
    await connect();
    const Old = declareImage('old');
    const page = await declarePage().create({ blocks: [new Old()] });
    const Reloaded = declareImage('new');
    page.blocks.push(new Reloaded());
    await page.save();
    const loaded = await declarePage().query().firstOrFail();
    expect(loaded.blocks[0]).toBeInstanceOf(Reloaded);
    loaded.blocks.push(new Old());
    await loaded.save();
    const stored = await main.collection('pages').findOne();
    expect(stored!.blocks).toEqual(['old', 'new', 'old'].map((url) => ({ __t: 'image', url })));
  });
});
