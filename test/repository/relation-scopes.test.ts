import { ObjectId } from 'mongodb';
import {
  BelongsTo,
  BelongsToMany,
  changesOf,
  DB,
  DeletedAt,
  Entity,
  Field,
  HasMany,
  HasOne,
  isModified,
  load,
  Model,
  type Ref,
  toDocument,
  Variant,
} from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Entity('writers')
class Writer extends Model {
  @Field(String) name!: string;
  @Field(Number) draftsCount = 0;
  @HasMany(() => Post, 'writerId') posts?: Ref<Post[]>;
  @HasMany(() => Post, 'writerId') drafts?: Ref<Post[]>;
  @HasOne(() => Post, 'writerId') latest?: Ref<Post | null>;
}

// A plain class.
@Entity('topics')
class Topic {
  _id!: ObjectId;
  @Field(String) name!: string;
  @HasMany(() => Post, 'topicIds') posts?: Ref<Post[]>;
}

@Entity('posts')
class Post extends Model {
  @Field(Number, { name: 'n' }) number!: number;
  @Field(String) text = 'words';
  @Field(ObjectId, { name: 'w' }) writerId!: ObjectId;
  @Field([ObjectId]) topicIds: ObjectId[] = [];
  @DeletedAt() deletedAt?: Date | null;
  @BelongsTo(() => Writer, 'writerId') writer?: Ref<Writer>;
  @BelongsToMany(() => Topic, 'topicIds') topics?: Ref<Topic[]>;
}

@Variant('poll')
class Poll extends Post {}

const db = useDatabase({ models: [Writer, Topic, Post, Poll] });
const writers = Writer.query().orderBy('name');
const topics = () => DB.repository(Topic).query().orderBy('name');
const numbers = (posts: { number: number }[]) => posts.map(({ number }) => number);

beforeEach(async () => {
  const [ann, bo] = (await Writer.insertMany(['ann', 'bo', 'cy'].map((name) => ({ name })))).map(({ _id }) => _id);
  const [a, b] = (await DB.repository(Topic).insertMany([{ name: 'a' }, { name: 'b' }])).map(({ _id }) => _id);
  await Post.insertMany([
    { number: 1, writerId: ann, topicIds: [a!, b!] },
    { number: 2, writerId: ann, topicIds: [a!, a!] },
    { number: 3, writerId: bo, topicIds: [b!] },
    { number: 4, writerId: ann, topicIds: [a!] },
    { number: 5, writerId: ann, deletedAt: new Date() },
    Object.assign(new Poll(), { number: 6, writerId: bo }),
  ]);
  db.sent();
});

describe('include with a scope', () => {
  it('filters, orders, limits and selects for each owner, in one query', async () => {
    const found = await writers
      .include('posts', (posts) => posts.where('number', '<', 6).orderBy('number', 'desc').limit(2).select('number'))
      .all();
    expect(found.map(({ posts }) => numbers(posts))).toEqual([[4, 2], [3], []]);
    expect(found[0]!.posts[0]).toMatchObject({ text: undefined });
    expect(db.sent()).toEqual(['find', 'aggregate']);
  });

  it('skips for each owner, and keeps an orWhere within the relation', async () => {
    const found = await writers
      .include('posts', (posts) =>
        posts.where('number', 1).orWhere('number', '>', 2).withDeleted().orderBy('number').skip(1),
      )
      .all();
    expect(found.map(({ posts }) => numbers(posts))).toEqual([[4, 5], [6], []]);
    expect(found[1]!.posts[0]).toBeInstanceOf(Poll);
  });

  it('limits over arrays of keys, on either side', async () => {
    const byTopic = await topics()
      .include('posts', (posts) => posts.orderBy('number').limit(2))
      .all();
    expect(byTopic.map(({ posts }) => numbers(posts))).toEqual([
      [1, 2],
      [1, 3],
    ]);
    expect(byTopic[0]!.posts[0]).toBe(byTopic[1]!.posts[0]);
    const post = await Post.where('number', 1)
      .include('topics', (all) => all.orderBy('name', 'desc').limit(1))
      .firstOrFail();
    expect(post.topics).toMatchObject([{ name: 'b' }]);
  });

  it('orders a HasOne, and loads the keys that deeper relations need', async () => {
    const found = await writers
      .include('latest', (posts) => posts.orderBy('number', 'desc').select('number'))
      .include('latest.topics')
      .all();
    expect(found.map(({ latest }) => latest?.number)).toEqual([4, 6, undefined]);
    expect(found[0]!.latest).toMatchObject({ topics: [{ name: 'a' }] });
  });

  it('leaves the keys of what it has left out alone on a save', async () => {
    const post = await Post.where('number', 1)
      .include('writer', (all) => all.where('name', 'nobody'))
      .include('topics', (all) => all.limit(1))
      .firstOrFail();
    await Object.assign(post, { text: 'edited' }).save();
    expect(await db.stored('posts', { n: 1 })).toMatchObject([{ w: expect.any(ObjectId), topicIds: [{}, {}] }]);
  });

  it('reads in the transaction', async () => {
    await DB.transaction(async () => {
      await Post.where('number', 1).update({ number: 9 });
      const ann = await writers.include('posts', (posts) => posts.orderBy('number', 'desc').limit(1)).firstOrFail();
      expect(numbers(ann.posts)).toEqual([9]);
    });
  });

  it.each<[string, (query: any) => unknown]>([
    ['INVALID_FILTER', (query) => query.where('nope', 1)],
    ['INVALID_ARGUMENT', (query) => query.all()],
    ['INVALID_ARGUMENT', () => Post.query()],
  ])('refuses a bad scope with %s before any query', async (code, scope) => {
    expect((await failure(writers.include('posts', scope as never).all())).code).toBe(code);
    expect(db.sent()).toEqual([]);
  });
});

describe('withCount', () => {
  it('counts with one query, shows in JSON, and is never stored', async () => {
    const found = await writers.withCount('posts').all();
    expect(found.map(({ postsCount }) => postsCount)).toEqual([3, 2, 0]);
    expect(db.sent()).toEqual(['find', 'aggregate']);
    expect(found[0]!.toJSON()).toMatchObject({ postsCount: 3 });
    expect(found[0]!.posts).toBeUndefined();
    expect(Writer.fromJSON(found[0]!.toJSON())).not.toHaveProperty('postsCount');
    await found[0]!.save();
    expect(db.sent()).toEqual([]);
  });

  it('counts what include would load, under a scope and at any depth', async () => {
    const counted = await topics()
      .withCount('posts', (posts) => posts.where('number', '>', 1))
      .all();
    expect(counted.map(({ postsCount }) => postsCount)).toEqual([2, 1]);
    const post = await Post.where('number', 1)
      .select('number')
      .withCount('topics')
      .withCount('writer.posts')
      .firstOrFail();
    expect([post.topicsCount, post.writer.postsCount]).toEqual([2, 3]);
  });

  it('refuses a name that the class has, and a scope that does more than narrow', async () => {
    expect((await failure(writers.withCount('drafts').all())).message).toContain('Writer.draftsCount');
    expect((await failure(writers.withCount('posts', (posts) => posts.limit(1)).all())).code).toBe('INVALID_ARGUMENT');
  });
});

describe('load', () => {
  it('gives back the same instance or list, with one query for each relation across variants', async () => {
    const posts = await Post.query().orderBy('number').all();
    db.sent();
    const loaded = await load(posts, 'writer', 'topics');
    expect(loaded).toBe(posts);
    expect(loaded.map(({ writer }) => writer.name)).toEqual(['ann', 'ann', 'bo', 'ann', 'bo']);
    expect(db.sent()).toEqual(['find', 'find']);
    const topic = await topics().firstOrFail();
    expect((await load(topic, 'posts.writer')).posts[0]!.writer.name).toBe('ann');
    expect(numbers((await load(topic, 'posts', (all) => all.orderBy('number', 'desc').limit(1))).posts)).toEqual([4]);
    expect(await load([] as Post[], 'writer')).toEqual([]);
  });

  it('keeps a relation that was assigned and not yet saved', async () => {
    const post = await Post.where('number', 3).include('topics').firstOrFail();
    post.writer = await Writer.where('name', 'cy').firstOrFail();
    post.topics.push(await topics().firstOrFail());
    await (await load(post, 'writer.posts', 'topics')).save();
    const saved = await Post.where('number', 3).include('writer', 'topics').firstOrFail();
    expect([saved.writer.name, saved.topics.map(({ name }) => name)]).toEqual(['cy', ['b', 'a']]);
  });

  it('is not needed for isModified, changesOf and toDocument to see an assigned relation', async () => {
    const writer = await Writer.where('name', 'cy').firstOrFail();
    const assigned = async () => Object.assign(await Post.query().firstOrFail(), { writer });
    expect(isModified(await assigned())).toBe(true);
    expect(changesOf(await assigned()).writerId?.after).toEqual(writer._id);
    expect(toDocument(await assigned()).w).toEqual(writer._id);
  });

  it('follows unsaved keys, and the database that an instance came from', async () => {
    const bo = await Writer.where('name', 'bo').firstOrFail();
    expect((await load(Object.assign(new Post(), { writerId: bo._id }), 'writer')).writer.name).toBe('bo');
    const elsewhere = await DB.within({ database: `${db.name}_other` }, async () =>
      Post.create({ number: 1, writerId: (await Writer.create({ name: 'di' }))._id }),
    );
    expect((await load(elsewhere, 'writer')).writer.name).toBe('di');
  });

  it('sees the transaction, whose rollback takes the relation off again', async () => {
    const cy = await Writer.where('name', 'cy').firstOrFail();
    await failure(
      DB.transaction(async () => {
        await Post.create({ number: 7, writerId: cy._id });
        throw new Error(`saw ${numbers((await load(cy, 'posts')).posts).join()}`);
      }),
    ).then(({ message }) => expect(message).toBe('saw 7'));
    expect(cy.posts).toBeUndefined();
  });

  it('refuses an unknown relation, a key that was not selected, and what is no instance', async () => {
    const post = await Post.query().select('number').firstOrFail();
    expect((await failure(load(post, 'writer'))).message).toContain('Post.writerId');
    expect((await failure(load(post, 'writter' as never))).message).toContain('has no relation "writter"');
    expect((await failure(load(null as never, 'writer'))).code).toBe('INVALID_ARGUMENT');
  });
});
