import {
  AfterCommit,
  AfterCreate,
  AfterDelete,
  AfterLoad,
  AfterSave,
  AfterUpdate,
  BeforeCreate,
  BeforeDelete,
  BeforeSave,
  BeforeUpdate,
  DeletedAt,
  Entity,
  Field,
  Model,
  Variant,
} from 'tacit-odm';
import { beforeEach, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

const log: string[] = [];
let actions: Record<string, (post: Post) => unknown> = {};

async function note(name: string, post: any) {
  await Promise.resolve();
  log.push(name);
  await actions[name]?.(post);
}

abstract class Audited extends Model {
  @BeforeSave base() {
    return note('base', this);
  }
}

@Entity('posts')
class Post extends Audited {
  @Field(String, { minLength: 1 }) slug!: string;
  @Field(Number) views = 0;
  @DeletedAt() deletedAt?: Date | null;

  @BeforeSave beforeSave() {
    return note('beforeSave', this);
  }
  @BeforeCreate beforeCreate() {
    return note('beforeCreate', this);
  }
  @BeforeUpdate beforeUpdate() {
    return note('beforeUpdate', this);
  }
  @BeforeDelete beforeDelete() {
    return note('beforeDelete', this);
  }
  @AfterSave afterSave() {
    return note('afterSave', this);
  }
  @AfterCreate afterCreate() {
    return note('afterCreate', this);
  }
  @AfterUpdate afterUpdate() {
    return note('afterUpdate', this);
  }
  @AfterDelete afterDelete() {
    return note('afterDelete', this);
  }
  @AfterLoad afterLoad() {
    return note('afterLoad', this);
  }
  @AfterCommit afterCommit() {
    return note('afterCommit', this);
  }
}

@Variant('poll')
class Poll extends Post {
  @AfterLoad tally() {
    return note('tally', this);
  }
}

const db = useDatabase({ models: [Post] });
const ran = () => log.splice(0).join(' ');
let post: Post;

beforeEach(async () => {
  actions = {};
  post = await Post.create({ slug: 'a' });
  ran();
  db.sent();
});

it("run in order around an insert, a base class's first", async () => {
  const order = 'base beforeSave beforeCreate afterCreate afterSave afterCommit';
  await Post.create({ slug: 'b' });
  expect(ran()).toBe(order);
  await Post.findOrCreate({ _id: 'a'.repeat(24) }, { slug: 'c' });
  expect(ran()).toBe(order);
  await Post.insertMany([{ slug: 'd' }, { slug: 'e' }]);
  expect(ran()).toBe(
    'base beforeSave beforeCreate base beforeSave beforeCreate afterCreate afterSave afterCreate afterSave afterCommit afterCommit',
  );
});

it('run in order around an update, and only the save hooks if nothing changed', async () => {
  post.views++;
  await post.save();
  expect(ran()).toBe('base beforeSave beforeUpdate afterUpdate afterSave afterCommit');
  await post.save();
  expect(ran()).toBe('base beforeSave afterSave');
});

it('run around a soft and a forced delete, and restore runs only afterCommit', async () => {
  await post.delete();
  expect(ran()).toBe('beforeDelete afterDelete afterCommit');
  await post.restore();
  expect(ran()).toBe('afterCommit');
  await post.delete({ force: true });
  expect(ran()).toBe('beforeDelete afterDelete afterCommit');
});

it("afterLoad runs for each way of loading, with a variant's own hooks", async () => {
  await Post.find();
  await Post.findById(post._id);
  await Post.query().stream().next();
  await Post.findOneAndUpdate({}, { views: 1 });
  await post.reload();
  expect(log.splice(0)).toEqual(Array(5).fill('afterLoad'));
  const { _id } = await Poll.create({ slug: 'b' });
  ran();
  await Post.findById(_id);
  expect(ran()).toBe('afterLoad tally');
});

it('writes by filter run none', async () => {
  await Post.updateMany({}, { views: 1 });
  await Post.replaceOne({}, { slug: 'b' });
  await Post.bulkWrite([{ insertOne: { document: { slug: 'c' } } }]);
  await Post.deleteMany({});
  expect(ran()).toBe('');
});

it('what a before hook sets is validated and stored', async () => {
  actions.beforeCreate = (it) => (it.slug ??= `post-${it._id.toHexString()}`);
  const { _id } = await Post.create({});
  expect(await db.stored('posts', { _id })).toMatchObject([{ slug: `post-${_id.toHexString()}` }]);
  actions.beforeSave = (it) => (it.slug = '');
  expect((await failure(post.save())).issues).toMatchObject([{ path: 'slug' }]);
});

it('none runs on input that cannot be cast', async () => {
  expect((await failure(Post.create({ slug: 'b', views: 'many' as any }))).code).toBe('VALIDATION_FAILED');
  expect(ran()).toBe('');
});

it('a before hook that throws stops the write, and the caller gets its error', async () => {
  const veto = new Error('veto');
  actions.beforeSave = actions.beforeDelete = () => Promise.reject(veto);
  post.views++;
  for (const write of [() => post.save(), () => post.delete(), () => Post.create({ slug: 'b' })]) {
    expect(await failure(write)).toBe(veto);
  }
  expect(db.sent()).toEqual([]);
});

it('an after hook that throws rejects the call, but outside a transaction the write stays', async () => {
  actions.afterUpdate = () => Promise.reject(new Error('late'));
  post.views++;
  expect((await failure(post.save())).message).toBe('late');
  expect(ran()).toBe('base beforeSave beforeUpdate afterUpdate afterCommit');
  expect(await db.stored('posts')).toMatchObject([{ views: 1 }]);
});

it("an afterCommit hook's error goes to onError", async () => {
  actions.afterCommit = () => Promise.reject(new Error('mail'));
  await post.delete();
  expect(db.reported).toMatchObject([{ message: 'mail' }]);
});

it('a hook may use models, and save its own instance again', async () => {
  actions.afterCreate = async (it) => Object.assign(it, { views: await Post.count() }).save();
  const { _id } = await Post.create({ slug: 'b' });
  expect(await db.stored('posts', { _id })).toMatchObject([{ views: 2 }]);
});
