import { ObjectId } from 'mongodb';
import {
  AfterCommit,
  AfterSave,
  ALL_TENANTS,
  BeforeDelete,
  BeforeSave,
  BelongsTo,
  Database,
  DB,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  Id,
  Index,
  Model,
  type Ref,
  type Tenant,
  TenantId,
  trusted,
  Variant,
  Version,
} from 'tacit-odm';
import { withTestDatabase } from 'tacit-odm/testing';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { failure, signal, useDatabase } from '../../support/harness.js';
import { serverUri } from '../../support/server.js';

const calls: string[] = [];

abstract class Row extends Model<number> {
  @Id(Number) override _id!: number;
}

@Entity('users')
class User extends Row {
  @DeletedAt() deletedAt?: Date | null;
}

@Entity('posts')
class Post extends Row {
  @Field(Number, { optional: true }) authorId?: number;
  @BelongsTo(() => User, 'authorId', { onDelete: 'restrict' }) author?: Ref<User>;
  @Field(Number, { nullable: true }) editorId: number | null = null;
  @BelongsTo(() => User, 'editorId', { onDelete: 'nullify' }) editor?: Ref<User>;
  @Version() version!: number;
  @DeletedAt() deletedAt?: Date | null;
}

@Entity('notes')
class Note extends Row {
  @Field(Number, { optional: true, name: 'post' }) postId?: number;
  @BelongsTo(() => Post, 'postId', { onDelete: 'cascade' }) post?: Ref<Post>;
  @Field(Number, { optional: true }) userId?: number;
  @BelongsTo(() => User, 'userId', { onDelete: 'cascade' }) user?: Ref<User>;
  @Field(Number, { optional: true }) replyToId?: number;
  @BelongsTo(() => Note, 'replyToId', { onDelete: 'cascade' }) replyTo?: Ref<Note>;
  @Field(Number) saves = 0;
  @DeletedAt() deletedAt?: Date | null;

  @BeforeSave() count() {
    this.saves++;
  }
  @AfterSave() saved() {
    calls.push('saved');
  }
  @AfterCommit() committed() {
    calls.push('committed');
  }
  @BeforeDelete() deleting() {
    calls.push('deleting');
  }
}

/** No connection lists it, and no test calls it before its parent is deleted. */
@Entity('likes')
class Like extends Row {
  @Field(Number) noteId!: number;
  @BelongsTo(() => Note, 'noteId', { onDelete: 'cascade' }) note?: Ref<Note>;
}

@Entity('folders')
class Folder extends Row {
  @Field(Number, { optional: true }) parentId?: number;
  @BelongsTo(() => Folder, 'parentId', { onDelete: 'restrict' }) parent?: Ref<Folder>;
  @Field(Number, { optional: true }) aboutId?: number;
}

@Variant('album')
class Album extends Folder {
  @BelongsTo(() => User, 'aboutId', { onDelete: 'nullify' }) about?: Ref<User>;
}

@Entity('plans')
class Plan extends Row {}

@Entity('teams')
class Team extends Row {
  @TenantId(String) org!: string;
  @Field(Number, { optional: true }) planId?: number;
  @BelongsTo(() => Plan, 'planId', { onDelete: 'cascade' }) plan?: Ref<Plan>;
  @Field(Number, { optional: true }) parentId?: number;
  @BelongsTo(() => Team, 'parentId', { onDelete: 'cascade' }) parent?: Ref<Team>;
}

@Entity('invoices')
class Invoice extends Row {
  @Field(Number, { optional: true }) planId?: number;
  @BelongsTo(() => Plan, 'planId', { onDelete: 'restrict' }) plan?: Ref<Plan>;
  @Field([String]) lines: string[] = [];
}

const {
  name: databaseName,
  raw,
  stored,
  sent,
  commands,
  fail,
} = useDatabase({ models: [User, Post, Note, Folder, Plan, Team, Invoice] });
const codeOf = async (work: Promise<unknown>) => (await failure(work)).code;
const seed = (rows: Record<string, object[]>) =>
  Promise.all(Object.entries(rows).map(([name, documents]) => raw.collection(name).insertMany(documents)));
/** The ids in a collection, negative for the soft-deleted. */
const ids = async (name: string) => (await stored(name)).map(({ _id, deletedAt }) => (deletedAt ? -Number(_id) : _id));
const VIOLATION = 'REFERENCE_VIOLATION';

afterEach(() => {
  calls.length = 0;
  vi.useRealTimers();
});

describe('storing a key', () => {
  it('needs no parent for a missing key, and no transaction for a write that touches none', async () => {
    await seed({ notes: [{ _id: 1, post: 9 }] });
    const orphan = (await Note.findById(1))!;
    sent();
    await Note.create({ _id: 2 });
    await orphan.save();
    await Note.updateMany({}, trusted([{ $set: { saves: 5 } }]));
    expect(sent()).toEqual(['insert', 'update', 'update']);
  });

  it('leaves the ambient transaction able to go on, unless only the write could show the violation', async () => {
    await DB.transaction(async () => {
      await Post.create({ _id: 1 });
      expect(await codeOf(Note.create({ _id: 1, postId: 9 }))).toBe(VIOLATION);
      await Note.create({ _id: 1, postId: 1 });
      expect(await codeOf(Note.updateOne({}, { postId: 9 }))).toBe(VIOLATION);
    });
    const swallowing = DB.transaction(() => Note.updateOne({}, { $inc: { postId: 1 } }).catch(() => undefined));
    expect(await codeOf(swallowing)).toBe('TRANSACTION_DOOMED');
    expect(await stored('notes')).toMatchObject([{ post: 1 }]);
  });

  it('judges only what is stored', async () => {
    await seed({ notes: [{ _id: 1, post: 9 }] });
    await Note.updateOne({ _id: 2 }, { postId: 8 });
    await Note.updateOne({ _id: 1 }, { $setOnInsert: { postId: 8 } }, { upsert: true });
    await Note.updateOne({ _id: 1 }, { $min: { postId: 10 } });
    expect(await stored('notes')).toEqual([{ _id: 1, post: 9 }]);
  });

  it('takes a parent from the same write, in any order', async () => {
    await Note.insertMany([
      { _id: 1, replyToId: 2 },
      { _id: 2, replyToId: 2 },
    ]);
    await Note.bulkWrite([
      { insertOne: { document: { _id: 3, replyToId: 4 } } },
      { insertOne: { document: { _id: 4 } } },
    ]);
    expect(await ids('notes')).toEqual([1, 2, 3, 4]);
  });

  it('refuses a child that the same bulkWrite would cascade to', async () => {
    await seed({ notes: [{ _id: 1 }] });
    const writing = Note.bulkWrite([
      { deleteOne: { filter: { _id: 1 } } },
      { insertOne: { document: { _id: 2, replyToId: 1 } } },
    ]);
    expect(await codeOf(writing)).toBe(VIOLATION);
    expect(await ids('notes')).toEqual([1]);
  });

  it('makes a list all or nothing, and leaves its instances new', async () => {
    await seed({ posts: [{ _id: 1 }], notes: [{ _id: 2 }] });
    const notes = [1, 2].map((_id) => Object.assign(new Note(), { _id, postId: 1 }));
    expect(await codeOf(Note.saveAll(notes))).toBe('DUPLICATE_KEY');
    expect(await ids('notes')).toEqual([2]);
    await notes[0]!.save();
    expect(await ids('notes')).toEqual([1, 2]);
  });

  it('locks a parent once for all the children in a transaction, and leaves no trace on it', async () => {
    await seed({ posts: [{ _id: 1, version: 1 }] });
    await DB.transaction(() => Promise.all([1, 2, 3, 4, 5].map((_id) => Note.create({ _id, postId: 1 }))));
    expect(sent().filter((name) => name === 'update')).toHaveLength(1);
    expect(await stored('posts')).toEqual([{ _id: 1, version: 1 }]);
  });

  it("holds for a variant's key through its root, and not for the root's own documents", async () => {
    await seed({ users: [{ _id: 1 }] });
    await Folder.create({ _id: 1, aboutId: 9 });
    await Album.create({ _id: 2, aboutId: 1 });
    expect(await codeOf(Folder.updateMany({}, { aboutId: 8 }))).toBe(VIOLATION);
    await Folder.updateMany({}, { aboutId: 1 });
    await User.deleteMany({}, { force: true });
    expect(await stored('folders')).toEqual([
      { _id: 1, aboutId: 1 },
      { _id: 2, __t: 'album' },
    ]);
  });
});

describe('a savepoint', () => {
  it('takes a cascade back, and a parent that it has stored does not outlast it', async () => {
    await seed({ posts: [{ _id: 1 }] });
    await DB.transaction(async () => {
      await Note.create({ _id: 1, postId: 1 });
      const undone = async () => {
        await Post.deleteOne({ _id: 1 }, { force: true });
        await Post.create({ _id: 2 });
        await Note.create({ _id: 2, postId: 2 });
        await Note.updateOne({ _id: 2 }, { $inc: { postId: 7 } });
      };
      expect(await codeOf(DB.transaction(undone, { propagation: 'nested' }))).toBe(VIOLATION);
      expect(await codeOf(Note.create({ _id: 3, postId: 2 }))).toBe(VIOLATION);
    });
    expect([await ids('posts'), await ids('notes')]).toEqual([[1], [1]]);
  });
});

describe('the transaction that a write opens', () => {
  it('is retried without running a hook or an edit twice', async () => {
    await seed({ posts: [{ _id: 1 }, { _id: 2 }] });
    const conflict = { errorCode: 112, errorLabels: ['TransientTransactionError'] };
    await fail('commitTransaction', conflict);
    const note = await Note.create({ _id: 1, postId: 1 });
    await fail('commitTransaction', conflict);
    await Object.assign(note, { postId: 2 }).save();
    expect(sent().filter((name) => name === 'commitTransaction')).toHaveLength(4);
    expect(calls).toEqual(['saved', 'committed', 'saved', 'committed']);
    expect(await stored('notes')).toMatchObject([{ post: 2, saves: 2 }]);
  });

  it("commits with the call's write concern", async () => {
    await seed({ posts: [{ _id: 1 }] });
    await Note.create({ _id: 1, postId: 1 }, { writeConcern: { w: 1 } });
    expect(commands.at(-1)?.command).toMatchObject({ commitTransaction: 1, writeConcern: { w: 1 } });
  });

  it('leaves the parent as it was if a child cannot be deleted', async () => {
    await seed({ posts: [{ _id: 1 }], notes: [{ _id: 1, post: 1 }], likes: [{ _id: 1, noteId: 1 }] });
    const post = (await Post.findById(1))!;
    await fail('delete', { errorCode: 8, namespace: `${raw.databaseName}.likes` });
    await failure(post.delete({ force: true }));
    expect([await ids('posts'), await ids('notes'), post.deletedAt]).toEqual([[1], [1], undefined]);
    await post.delete();
  });
});

describe('deleting a parent', () => {
  const thread = {
    posts: [{ _id: 1 }, { _id: 2 }],
    notes: [
      { _id: 1, post: 1, replyToId: 3 },
      { _id: 2, replyToId: 1 },
      { _id: 3, replyToId: 2 },
      { _id: 4, post: 2 },
    ],
    likes: [
      { _id: 1, noteId: 3 },
      { _id: 2, noteId: 4 },
    ],
  };

  it('cascades through levels, cycles and unlisted models, without their hooks', async () => {
    await seed(thread);
    await Post.deleteOne({ _id: 1 }, { force: true });
    expect([await ids('posts'), await ids('notes'), await ids('likes'), calls]).toEqual([[2], [4], [2], []]);
    expect(await Like.count()).toBe(1);
  });

  it('cascades only from the document that is deleted', async () => {
    await seed(thread);
    await Post.findOneAndDelete({}, { sort: { _id: -1 }, force: true });
    expect(await ids('notes')).toEqual([1, 2, 3]);
    const post = (await Post.findById(1))!;
    await Post.updateOne({ _id: 1 }, { editorId: null });
    expect(await codeOf(post.delete())).toBe('STALE_DOCUMENT');
    expect(await ids('notes')).toEqual([1, 2, 3]);
  });

  it('deletes the very parents whose children it deletes, though its filter gives other matches each time', async () => {
    const parents = Array.from({ length: 40 }, (_, _id) => ({ _id }));
    await seed({ posts: parents, notes: parents.map(({ _id }) => ({ _id, post: _id })) });
    await Post.deleteMany(trusted({ $expr: { $lt: [{ $rand: {} }, 0.5] } }), { force: true });
    expect(await ids('notes')).toEqual(await ids('posts'));
  });

  it('is restricted before anything is written, by a child that the same write does not delete', async () => {
    await seed({ folders: [{ _id: 1 }, { _id: 2, parentId: 1 }, { _id: 3, parentId: 2 }] });
    await DB.transaction(async () => {
      expect(await codeOf(Folder.where('_id', '<', 3).delete())).toBe(VIOLATION);
      expect((await Folder.deleteMany({})).deletedCount).toBe(3);
    });
  });

  it("nullifies as an update does, moving the child's version", async () => {
    await seed({ users: [{ _id: 1 }], posts: [{ _id: 1, editorId: 1, version: 1 }] });
    await User.deleteOne({ _id: 1 }, { force: true });
    expect(await stored('posts')).toEqual([{ _id: 1, editorId: null, version: 2 }]);
  });

  it('takes one read for each key at each level, and one write for each model', async () => {
    await seed({ users: [{ _id: 1 }], posts: [1, 2, 3].map((_id) => ({ _id, editorId: 1 })) });
    await User.deleteMany({}, { force: true });
    expect(sent().join()).toBe('find,find,find,find,find,delete,update,commitTransaction');
  });

  it('applies no rule from another collection', async () => {
    await seed({ ...thread, archive: [{ _id: 1 }] });
    await Post.within({ collection: 'archive' }).deleteMany({}, { force: true });
    expect(await ids('notes')).toEqual([1, 2, 3, 4]);
  });

  it('softly hides the children, and a restore brings back just those, even within one millisecond', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    await seed({
      ...thread,
      notes: [
        { _id: 1, post: 1 },
        { _id: 2, replyToId: 1 },
        { _id: 3, post: 1 },
        { _id: 4, replyToId: 3 },
      ],
    });
    await Note.deleteOne({ _id: 3 });
    const post = (await Post.findById(1))!;
    await post.delete();
    expect([await ids('notes'), await ids('likes')]).toEqual([
      [-1, -2, -3, -4],
      [1, 2],
    ]);
    expect(await codeOf(Note.create({ _id: 5, postId: 1 }))).toBe(VIOLATION);
    expect(await codeOf(Note.where('_id', 1).restore())).toBe(VIOLATION);
    await post.restore();
    expect(await ids('notes')).toEqual([1, 2, -3, -4]);
    await Note.where('_id', 3).restore();
    expect(await ids('notes')).toEqual([1, 2, 3, 4]);
  });

  it('softly does nothing that a restore cannot undo, and leaves that to a delete for good', async () => {
    const family = { notes: [{ _id: 1, userId: 1 }], likes: [{ _id: 1, noteId: 1 }] };
    await seed({ users: [{ _id: 1 }], posts: [{ _id: 1, editorId: 1 }], ...family });
    const state = async () => [await ids('notes'), await ids('likes'), (await stored('posts'))[0]!.editorId];
    await User.deleteMany({});
    expect(await state()).toEqual([[-1], [1], 1]);
    expect(await codeOf(Like.create({ _id: 2, noteId: 1 }))).toBe(VIOLATION);
    expect(await codeOf(Post.create({ _id: 2, editorId: 1 }))).toBe(VIOLATION);
    await Post.deleteMany({});
    await Post.query().restore();
    await User.query().restore();
    expect(await state()).toEqual([[1], [1], 1]);
    await User.deleteMany({});
    await User.deleteMany({}, { force: true, withDeleted: true });
    expect(await state()).toEqual([[], [], null]);
  });

  it('leaves deleted a child that has lost another parent since', async () => {
    await seed({
      ...thread,
      users: [{ _id: 1 }],
      notes: [
        { _id: 1, post: 1, userId: 1 },
        { _id: 2, replyToId: 1 },
        { _id: 3, post: 1 },
      ],
    });
    await Post.deleteOne({ _id: 1 });
    await User.deleteOne({ _id: 1 });
    await Post.query().restore();
    expect([await ids('posts'), await ids('notes')]).toEqual([
      [1, 2],
      [-1, -2, 3],
    ]);
  });

  it('is restricted by a soft-deleted child only if it is for good', async () => {
    await seed({ users: [{ _id: 1 }], posts: [{ _id: 1, authorId: 1, deletedAt: new Date() }] });
    expect((await failure(User.deleteMany({}, { force: true }))).message).toMatch(/soft-deleted Post/);
    await User.deleteMany({});
    expect(await ids('users')).toEqual([-1]);
  });
});

describe('a race', () => {
  const store = () => Note.create({ _id: 1, postId: 1 });
  const remove = () => Post.deleteOne({ _id: 1 }, { force: true });

  it.each([
    ['the child', store, remove, 'fulfilled'],
    ['the delete', remove, store, 'rejected'],
  ])('leaves no orphan if %s commits while the other is under way', async (_, first, second, outcome) => {
    await seed({ posts: [{ _id: 1 }] });
    const [hasSnapshot, hasCommitted] = [signal(), signal()];
    const late = DB.transaction(async () => {
      await Post.count();
      hasSnapshot.fire();
      await hasCommitted.fired;
      await second();
    });
    await hasSnapshot.fired;
    await first();
    hasCommitted.fire();
    expect((await Promise.allSettled([late]))[0].status).toBe(outcome);
    expect([await ids('posts'), await ids('notes')]).toEqual([[], []]);
  });

  it('inside one transaction is settled in the order of the calls', async () => {
    await seed({ posts: [{ _id: 1 }] });
    const results = await DB.transaction(async () => {
      await store();
      const [removing, storing] = [remove(), Note.bulkWrite([{ insertOne: { document: { _id: 2, postId: 1 } } }])];
      return await Promise.all([removing, codeOf(storing)]);
    });
    expect([results[1], await ids('notes')]).toEqual([VIOLATION, []]);
  });

  it('of many writers leaves none', async () => {
    await seed({ posts: [{ _id: 1 }], notes: [{ _id: 100, post: 1 }] });
    const results = await Promise.allSettled(
      Array.from({ length: 21 }, (_, _id) =>
        _id === 10 ? remove() : Note.create({ _id, ...(_id % 2 ? { postId: 1 } : { replyToId: 100 }) }),
      ),
    );
    expect(results.filter((result) => result.status === 'rejected' && result.reason.code !== VIOLATION)).toEqual([]);
    expect([await ids('posts'), await ids('notes')]).toEqual([[], []]);
  });
});

describe('with tenants', () => {
  const as = <Result>(tenant: Tenant, fn: () => Promise<Result>) => DB.within({ tenant }, fn);

  it("a parent must be of the child's tenant", async () => {
    await seed({
      teams: [
        { _id: 1, org: 'b' },
        { _id: 2, org: 'a', parentId: 1 },
      ],
    });
    expect(await codeOf(as('a', () => Team.create({ _id: 3, parentId: 1 })))).toBe(VIOLATION);
    expect(await codeOf(as(ALL_TENANTS, () => Team.create({ _id: 3, org: 'a', parentId: 1 })))).toBe(VIOLATION);
    await as('b', () => Team.create({ _id: 3, parentId: 1 }));
    await as('b', () => Team.deleteOne({ _id: 1 }));
    expect(await ids('teams')).toEqual([2]);
  });

  it("a shared parent's delete reaches other tenants' children only under ALL_TENANTS", async () => {
    await seed({
      plans: [{ _id: 1 }],
      teams: [
        { _id: 1, org: 'a', planId: 1 },
        { _id: 2, org: 'b', planId: 1 },
      ],
    });
    expect(await codeOf(Plan.deleteMany({}))).toBe('NO_TENANT');
    expect(await codeOf(as('a', () => Plan.deleteMany({})))).toBe(VIOLATION);
    expect(await ids('teams')).toEqual([1, 2]);
    await as(ALL_TENANTS, () => Plan.deleteMany({}));
    expect(await ids('teams')).toEqual([]);
  });
});

describe('several databases', () => {
  it("keep their own children: an archive's writes neither read nor change the live ones", async () => {
    await seed({ plans: [{ _id: 1 }], posts: [{ _id: 1 }, { _id: 2 }], notes: [{ _id: 1, post: 1 }] });
    const archive = await Database.connect(DB.client, { database: `${databaseName}_archive` });
    const [posts, notes] = [archive.repository(Post), archive.repository(Note)];
    await posts.insertMany([{ _id: 1 }, { _id: 3 }]);
    await notes.insertMany([
      { _id: 1, postId: 1 },
      { _id: 3, postId: 3 },
    ]);
    expect(await codeOf(notes.create({ _id: 2, postId: 2 }))).toBe(VIOLATION);
    expect((await notes.query().include('post').findOrFail(3)).post._id).toBe(3);
    await posts.deleteMany({}, { force: true });
    expect([await notes.count(), await ids('notes')]).toEqual([0, [1]]);
    await archive.close();
  });

  it('are linked by a key only if each end leads to the other', async () => {
    @Entity('makers')
    class Maker extends Row {}
    @Entity('parts')
    class Part extends Row {
      @Field(Number) makerId!: number;
      @BelongsTo(() => Maker, 'makerId', { onDelete: 'cascade' }) maker?: Ref<Maker>;
    }
    const catalogue = await Database.connect(DB.client, { database: `${databaseName}_makers`, models: [Maker] });
    await Maker.create({ _id: 1 });
    const createPart = () => Part.create({ _id: 1, makerId: 1 });
    expect(await codeOf(createPart())).toBe('FOREIGN_CONNECTION');
    const stock = await Database.connect(DB.client, { models: [Part], database: databaseName });
    expect(await codeOf(DB.within({ database: `${databaseName}_other` }, createPart))).toBe('FOREIGN_CONNECTION');
    await createPart();
    await Maker.deleteMany({});
    expect(await ids('parts')).toEqual([]);
    await Promise.all([catalogue.close(), stock.close()]);
  });

  it("keep a test's relations out of the application's database", async () => {
    @Entity('badges')
    class Badge extends Row {
      @Field(Number) planId = 1;
      @BelongsTo(() => Plan, 'planId') plan?: Ref<Plan | null>;
    }
    await seed({ plans: [{ _id: 1 }], posts: [{ _id: 1 }], notes: [{ _id: 1, post: 1 }] });
    await withTestDatabase({ uri: serverUri() }, async () => {
      await (await Post.create({ _id: 1 })).delete({ force: true });
      await Badge.create({ _id: 1 });
      expect((await Badge.query().include('plan').firstOrFail()).plan).toBeNull();
    });
    expect(await ids('notes')).toEqual([1]);
  });
});

describe('onDelete', () => {
  it('keeps a parent that has children in the variant that they refer to', async () => {
    @Entity('vehicles')
    class Vehicle extends Row {}
    @Variant('bus')
    class Bus extends Vehicle {}
    @Entity('seats')
    class Seat extends Row {
      @Field(Number) busId!: number;
      @BelongsTo(() => Bus, 'busId', { onDelete: 'cascade' }) bus?: Ref<Bus>;
    }
    await Bus.insertMany([{ _id: 1 }, { _id: 2 }]);
    await Seat.create({ _id: 1, busId: 1 });
    expect(await codeOf(Vehicle.replaceOne({ _id: 1 }, {}))).toBe(VIOLATION);
    const replacements = [2, 1].map((_id) => ({ replaceOne: { filter: { _id }, replacement: {} } }));
    expect(await codeOf(Vehicle.bulkWrite(replacements))).toBe(VIOLATION);
    await Bus.replaceOne({ _id: 1 }, {});
    await Vehicle.replaceOne({ _id: 2 }, {});
    expect(await stored('vehicles')).toEqual([{ _id: 1, __t: 'bus' }, { _id: 2 }]);
  });

  it('indexes the key', async () => {
    expect((await raw.collection('notes').indexes()).map(({ name }) => name)).toContain('post_1');
  });

  it('follows the latest declaration of a class that is declared again', async () => {
    @Entity('shelves')
    class Shelf extends Row {}
    const declare = (onDelete?: 'cascade') => {
      @Entity('books')
      class Book extends Row {
        @Field(Number) shelfId!: number;
        @BelongsTo(() => Shelf, 'shelfId', { onDelete }) shelf?: Ref<Shelf>;
      }
      return Book;
    };
    await seed({
      shelves: [{ _id: 1 }, { _id: 2 }],
      books: [
        { _id: 1, shelfId: 1 },
        { _id: 2, shelfId: 2 },
      ],
    });
    declare('cascade');
    await Shelf.deleteOne({ _id: 1 });
    declare();
    await Shelf.deleteOne({ _id: 2 });
    expect(await ids('books')).toEqual([2]);
  });

  it('is refused where it could not hold', async () => {
    const warning = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    @Entity('tokens')
    @Index({ at: 1 }, { expireAfterSeconds: 1 })
    class Token extends Row {
      @Field(Date) at!: Date;
    }
    @Entity('drafts')
    @Index({ deletedAt: 1 }, { expireAfterSeconds: 1 })
    class Draft extends Row {
      @DeletedAt() deletedAt?: Date | null;
    }
    @Entity('passes')
    class Pass extends Row {}
    @Variant('day')
    @Index({ at: 1 }, { expireAfterSeconds: 1 })
    class DayPass extends Pass {
      @Field(Date) at!: Date;
    }
    @Entity('logs', { capped: { size: 4096 } })
    class Log extends Row {}
    @Embedded()
    class Line {
      @Field(Number) key!: number;
      @BelongsTo(() => Plan, 'key', { onDelete: 'cascade' }) plan?: Ref<Plan>;
    }
    const problemWith = async (type: any, parent: any, options: any) => {
      @Entity('children')
      class Child extends Row {
        @Field(type) key: unknown;
        @BelongsTo(() => parent, 'key', options) parent: unknown;
      }
      return (await failure(Child.count())).message;
    };
    expect(await problemWith(Number, Plan, { onDelete: 'set null' })).toMatch(/unknown onDelete/);
    expect(await problemWith(Number, Plan, { ondelete: 'cascade' })).toMatch(/cannot have the option/);
    expect(await problemWith(Number, Plan, { onDelete: 'nullify' })).toMatch(/which is required/);
    expect(await problemWith(ObjectId, Plan, { onDelete: 'cascade' })).toMatch(/type of that id/);
    expect(await problemWith(Number, Token, { onDelete: 'cascade' })).toMatch(/expired Token/);
    expect(await problemWith(Number, Draft, { onDelete: 'cascade' })).toMatch(/expired Draft/);
    expect(await problemWith(Number, Pass, { onDelete: 'cascade' })).toMatch(/expired Pass/);
    expect(await problemWith(Number, DayPass, { onDelete: 'cascade' })).toMatch(/expired DayPass/);
    const countExpiring = (onDelete: 'cascade' | 'restrict', options: object) => {
      @Entity(`revisions_${onDelete}`)
      @Index({ deletedAt: 1 }, options)
      class Revision extends Row {
        @Field(Number) draftId!: number;
        @BelongsTo(() => Draft, 'draftId', { onDelete }) draft?: Ref<Draft>;
        @DeletedAt() deletedAt?: Date | null;
      }
      return Revision.count();
    };
    for (const rule of ['cascade', 'restrict'] as const) {
      const partial = { expireAfterSeconds: 1, partialFilterExpression: { draftId: 1 } };
      for (const options of [{}, { expireAfterSeconds: 2 }, partial])
        expect((await failure(countExpiring(rule, options))).message).toMatch(/expireAfterSeconds of 1 or less/);
      expect(await countExpiring(rule, { expireAfterSeconds: 1 })).toBe(0);
    }
    expect(await problemWith(Number, Log, { onDelete: 'cascade' })).toMatch(/Log is capped/);
    expect(await problemWith(Line, Plan, undefined)).toMatch(/embedded class/);
    await Plan.deleteMany({});
    expect(warning.mock.calls[0]?.[0]).toMatch(/foreign keys do not hold/);
    warning.mockRestore();
  });
});

it('does not append twice when a save is repeated after its own transaction had an unknown commit', async () => {
  await seed({ plans: [{ _id: 1 }] });
  const invoice = await Invoice.create({ _id: 1 });
  invoice.planId = 1;
  invoice.lines.push('fee');
  await fail('commitTransaction', { writeConcernError: { code: 100, errmsg: 'too few members' } });
  expect([await codeOf(invoice.save()), await codeOf(invoice.save())]).toEqual(['COMMIT_UNKNOWN', 'STALE_DOCUMENT']);
  expect(await stored('invoices')).toEqual([{ _id: 1, planId: 1, lines: ['fee'] }]);
});
