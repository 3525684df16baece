import { randomUUID } from 'node:crypto';
import { BSON, type ObjectId } from 'mongodb';
import {
  AfterCommit,
  AfterLoad,
  AfterSave,
  AfterValidate,
  BeforeSave,
  changesOf,
  DB,
  Embedded,
  Entity,
  Field,
  fill,
  fromDocument,
  increment,
  isModified,
  isNew,
  Model,
  toDocument,
  UpdatedAt,
  Version,
  wasCreated,
} from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { failure, signal, useDatabase } from '../support/harness.js';

let seen: unknown[] = [];
let afterSave: ((user: User) => unknown) | undefined;

@Embedded()
class Address {
  @Field(String) city = 'Oslo';
  @Field(String) zip = '0150';
}

@Entity('users')
class User extends Model {
  @Field(String, { unique: true, name: 'e', trim: true }) email!: string;
  @Field(String, { hidden: true, minLength: 4, maxLength: 10 }) password = 'secret';
  @Field(Date, { optional: true }) bornAt?: Date;
  @Field(String, { optional: true }) handle?: string;
  @Field(() => Address) address = new Address();
  @Field([() => Address]) former: Address[] = [];
  @Version() version!: number;
  @UpdatedAt() updatedAt!: Date;

  @BeforeSave() derive() {
    this.handle ??= `${this.email.split('@')[0]}${this.bornAt?.getUTCFullYear() ?? ''}`;
  }

  @AfterValidate() async hash() {
    if (isModified(this, 'password')) this.password = `${await Promise.resolve(randomUUID())}:${this.password}`;
  }

  @AfterSave() async saved() {
    seen.push(['save', isNew(this), changesOf(this).email]);
    await afterSave?.(this);
  }

  @AfterCommit() committed() {
    seen.push(['commit', isNew(this), changesOf(this).email]);
  }
}

// A plain class whose fields have the names of the functions.
@Entity('trucks')
class Truck {
  _id!: ObjectId;
  @Field(Number, { name: 'l' }) load = 100;
  @Field(String) fill = 'sand';
  @Field([String]) changes: string[] = [];
  @Field(Boolean) isNew = false;
  isReady = false;

  @AfterLoad() ready() {
    this.isReady = true;
  }
}

const db = useDatabase({ models: [User, Truck] });
const ann = () => User.create({ email: 'ann@x' });
const HASH = /^[\w-]{36}:secret$/;

beforeEach(() => {
  [seen, afterSave] = [[], undefined];
});

describe('isNew, isModified and changesOf', () => {
  it('compare with what was loaded, at any depth', async () => {
    await User.create({ email: 'ann@x', former: [{}, {}] });
    const user = await User.query().firstOrFail();
    expect([isNew(user), isModified(user), changesOf(user)]).toEqual([false, false, {}]);
    user.email = 'bo@x';
    user.address.city = user.former[1]!.zip = 'Bergen';
    const paths = ['email', 'address', 'address.city', 'former.zip', 'former.1.zip'] as const;
    expect(paths.filter((path) => !isModified(user, path))).toEqual([]);
    const others = ['password', 'address.zip', 'former.city', 'former.0'] as const;
    expect(others.filter((path) => isModified(user, path))).toEqual([]);
    expect(changesOf(user)).toMatchObject({
      email: { before: 'ann@x', after: 'bo@x' },
      address: { before: { city: 'Oslo' }, after: { city: 'Bergen' } },
    });
    expect(() => isModified(user, 'emial' as never)).toThrow('emial');
    await user.save();
    expect(isModified(user)).toBe(false);
  });

  it('describe the write in after hooks, and the whole transaction in @AfterCommit', async () => {
    const user = await ann();
    await DB.transaction(async () => {
      await fill(user, { email: 'b@x' }).save();
      await fill(user, { email: 'c@x' }).save();
      await user.save();
    });
    expect(seen).toEqual([
      ['save', true, { before: undefined, after: 'ann@x' }],
      ['commit', true, { before: undefined, after: 'ann@x' }],
      ['save', false, { before: 'ann@x', after: 'b@x' }],
      ['save', false, { before: 'b@x', after: 'c@x' }],
      ['save', false, undefined],
      ['commit', false, { before: 'ann@x', after: 'c@x' }],
    ]);
  });

  it('give a save inside an after hook its own changes', async () => {
    afterSave = (user) => isNew(user) && DB.transaction(() => fill(user, { handle: 'again' }).save());
    await ann();
    expect(await db.stored('users')).toMatchObject([{ handle: 'again', password: expect.stringMatching(HASH) }]);
  });

  it('follow a rollback, as wasCreated does', async () => {
    let user!: User;
    const work = async () => {
      user = await User.findOrCreate({ email: 'ann@x' });
      throw new Error(String([isNew(user), wasCreated(user)]));
    };
    expect((await failure(DB.transaction(work))).message).toBe('false,true');
    expect([isNew(user), wasCreated(user), isModified(user, 'email')]).toEqual([true, false, true]);
    const racers = await Promise.all(Array.from({ length: 5 }, () => User.findOrCreate({ email: 'ann@x' })));
    expect(racers.filter(wasCreated)).toHaveLength(1);
  });

  it('work on a plain class whose fields have their names', async () => {
    const trucks = DB.repository(Truck);
    const truck = fill(new Truck(), { fill: 'grit', changes: ['new'] });
    expect(isNew(truck)).toBe(true);
    await increment(await trucks.save(truck), 'load', 5);
    truck.isNew = true;
    expect([isNew(truck), changesOf(truck)]).toEqual([false, { isNew: { before: false, after: true } }]);
    await trucks.save(truck);
    expect(await db.stored('trucks')).toMatchObject([{ l: 105, fill: 'grit', changes: ['new'], isNew: true }]);
  });
});

describe('hooks', () => {
  it('see assigned values cast and set', async () => {
    const user = await Object.assign(new User(), { email: ' ann@x', bornAt: '1990-01-02' }).save();
    expect(user.handle).toBe('ann1990');
  });

  it.each([
    [{}, 'email'],
    [{ email: 5 }, 'email'],
    [{ email: 'ann@x', bornAt: 'once' }, 'bornAt'],
  ])('that trip over %j give the issue of that value', async (values, path) => {
    const error = await failure(Object.assign(new User(), values).save());
    expect([error.code, error.issues.map((issue: any) => issue.path)]).toEqual(['VALIDATION_FAILED', [path]]);
    expect((await failure(User.insertMany([{ email: 'bo@x' }, values as never]))).issues[0].path).toBe(`1.${path}`);
  });

  it('that have a bug of their own give their TypeError', async () => {
    @Entity('users')
    class Buggy extends Model {
      @Field(String, { minLength: 9 }) short = 'a';
      @BeforeSave() trip() {
        (undefined as any).trim();
      }
    }
    expect(await failure(Buggy.create({}))).toBeInstanceOf(TypeError);
  });

  it('blame a missing value only if they may have read it', async () => {
    const shout = (user: any) => user.email.toUpperCase();
    @Entity('users')
    class Buggy extends Model {
      @Field(String) email!: string;
      @Field(String) unread!: string;
      @BeforeSave() trip() {
        (undefined as any).send();
        this.email = this.email.trim();
      }
    }
    @Entity('users')
    class Indirect extends Model {
      @Field(String) email!: string;
      @BeforeSave() trip() {
        shout(this);
      }
    }
    expect(await failure(Buggy.create({}))).toBeInstanceOf(TypeError);
    expect((await failure(Indirect.create({}))).issues).toMatchObject([{ path: 'email' }]);
  });
});

describe('@AfterValidate', () => {
  it('lets the rules judge the plain text, and stores what it assigns', async () => {
    expect((await failure(User.create({ email: 'ann@x', password: 'abc' }))).issues).toMatchObject([
      { path: 'password' },
    ]);
    const user = await ann();
    const { password } = user;
    await fill(user, { email: 'bo@x' }).save();
    expect(await db.stored('users')).toMatchObject([{ password }]);
    user.password = 'secret';
    await user.save();
    expect(user.password).not.toBe(password);
    expect([password, (await db.stored('users'))[0]!.password]).toEqual(Array(2).fill(expect.stringMatching(HASH)));
  });

  it('hashes once when a failed save is repeated', async () => {
    await ann();
    const user = Object.assign(new User(), { email: 'ann@x' });
    expect((await failure(user.save())).code).toBe('DUPLICATE_KEY');
    expect((await fill(user, { email: 'bo@x' }).save()).password).toMatch(HASH);
  });

  it.each(['new', 'loaded', 'using'])('hashes once under a retry of an outer instance: %s', async (kind) => {
    const user = kind === 'new' ? fill(new User(), { email: 'ann@x' }) : await ann();
    user.password = 'secret';
    await db.fail('commitTransaction', 251);
    await DB.transaction(() => user.save(), kind === 'using' ? { using: [user] } : {});
    expect(user.password).toMatch(HASH);
    expect(await db.stored('users')).toMatchObject([{ password: user.password }]);
  });

  it('lets a retry hash anew when the instance is saved twice', async () => {
    const user = await ann();
    await db.fail('commitTransaction', 251);
    await DB.transaction(async () => {
      await fill(user, { password: 'secret' }, { only: ['password'] }).save();
      await user.save();
    });
    expect(user.password).toMatch(HASH);
    expect(await db.stored('users')).toMatchObject([{ password: user.password }]);
  });

  it.each(['new', 'loaded'])('leaves unsaved what the program edits while it runs: %s', async (kind) => {
    let meanwhile = () => Promise.resolve();
    @Entity('wallets')
    class Wallet extends Model {
      @Field(String, { maxLength: 4 }) pin = '1111';
      @Field([String], { maxLength: 1 }) codes = ['a'];
      @Field(Number, { min: 0 }) credit = 1;
      @Field([String], { maxLength: 1 }) tags = ['a'];
      @AfterValidate() async hash() {
        if (!isModified(this, 'pin')) return;
        await meanwhile();
        this.pin = `hash ${this.pin}`;
        this.codes.push('by hook');
      }
    }
    const wallet = kind === 'new' ? new Wallet() : await Wallet.create({});
    const [hasBegun, mayEnd] = [signal(), signal()];
    meanwhile = async () => {
      hasBegun.fire();
      await mayEnd.fired;
    };
    const saving = Object.assign(wallet, { pin: '2222', codes: ['b'] }).save();
    await hasBegun.fired;
    Object.assign(wallet, { pin: '3333', credit: -5 }).tags.push('b');
    expect(wallet.credit).toBe(-5);
    mayEnd.fire();
    await saving;
    const saved = { pin: 'hash 2222', codes: ['b', 'by hook'], credit: 1, tags: ['a'] };
    expect(await db.stored('wallets', { _id: wallet._id })).toMatchObject([saved]);
    expect(Object.getOwnPropertyDescriptor(wallet, 'pin')).toMatchObject({ value: '3333', writable: true });
    expect((await failure(wallet.save())).issues).toMatchObject([{ path: 'credit' }, { path: 'tags' }]);
  });

  it.each(['reads', 'edits'])('stores nothing unjudged when the program %s an array that it uses', async (kind) => {
    const [hasBegun, mayEnd] = [signal(), signal()];
    @Entity('safes')
    class Safe extends Model {
      @Field([String], { maxLength: 1 }) codes = ['a'];
      @AfterValidate() async hash() {
        const { codes } = this;
        hasBegun.fire();
        await mayEnd.fired;
        codes[0] = `hash ${codes[0]}`;
      }
    }
    const safe = new Safe();
    const saving = safe.save().then(
      () => 'saved',
      (error) => error.code,
    );
    await hasBegun.fired;
    if (kind === 'edits') safe.codes.push('b');
    else expect(safe.codes).toEqual(['a']);
    mayEnd.fire();
    expect(await saving).toBe(kind === 'edits' ? 'INVALID_ARGUMENT' : 'saved');
    expect(await db.stored('safes')).toMatchObject(kind === 'edits' ? [] : [{ codes: ['hash a'] }]);
  });
});

describe('toDocument and fromDocument', () => {
  const trucks = () => DB.repository(Truck);

  it('carry an instance through a cache, as one that saves its changes', async () => {
    await db.raw.collection('trucks').insertOne({ l: 7, changes: ['a'], undeclared: 1 });
    const loaded = await trucks().query().firstOrFail();
    const document = toDocument(loaded);
    expect([document]).toEqual(await db.stored('trucks'));
    const truck = fromDocument(Truck, BSON.deserialize(BSON.serialize(document)));
    document.changes.push('not shared');
    expect([truck, isNew(truck), isModified(truck), loaded.changes]).toEqual([loaded, false, false, ['a']]);
    truck.load++;
    await trucks().save(truck);
    expect(await db.stored('trucks')).toMatchObject([{ l: 8, undeclared: 1 }]);
    expect(toDocument(new Truck())).toEqual({ l: 100, fill: 'sand', changes: [], isNew: false });
  });

  it('never overwrite a value that the document lacked or had wrong', async () => {
    const { _id } = await trucks().create({ load: 5000 });
    for (const document of [{ _id }, { _id, l: 1 }]) {
      const truck = fromDocument(Truck, document);
      truck.load += 10;
      expect((await failure(trucks().save(truck))).code).toBe('STALE_DOCUMENT');
    }
    expect(await db.stored('trucks')).toMatchObject([{ l: 5000 }]);
  });

  it('refuse what is no stored document', () => {
    for (const document of [null, [], { l: 1 }]) {
      expect(() => fromDocument(Truck, document as never)).toThrow(
        expect.objectContaining({ code: 'INVALID_ARGUMENT' }),
      );
    }
    expect(() => toDocument(Object.assign(new Truck(), { load: 'heavy' }))).toThrow('load: must be a number');
  });
});
