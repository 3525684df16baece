import { setImmediate as nextTurn } from 'node:timers/promises';
import { DB, Entity, Field, Model } from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

let onValidate: (name: string) => unknown;

@Entity('tags')
class Tag extends Model {
  @Field(String, { unique: true, validate: async (name: string) => (await onValidate(name), true) }) name!: string;
}

const { stored } = useDatabase({ models: [Tag] });
const names = async () => (await stored('tags')).map(({ name }) => name).sort();
const createParent = (name: string) => name.includes('/') && Tag.findOrCreate({ name: name.replace(/\/[^/]*$/, '') });

beforeEach(() => void (onValidate = () => {}));

it('a validator of a findOrCreate may call findOrCreate in a transaction', async () => {
  onValidate = createParent;
  await DB.transaction(() => Promise.all(['a/b/c', 'a/d', 'a/d'].map((name) => Tag.findOrCreate({ name }))));
  expect(await names()).toEqual(['a', 'a/b', 'a/b/c', 'a/d']);
});

it('the validators of parallel creates find or create one document', async () => {
  onValidate = createParent;
  await DB.transaction(() => Promise.all(['a/b', 'a/c'].map((name) => Tag.create({ name }))));
  expect(await names()).toEqual(['a', 'a/b', 'a/c']);
});

describe.each([
  ['in a transaction', (work) => DB.transaction(work)],
  ['outside one', (work) => work()],
])('%s', (_, run) => {
  it('a validator that reloads its own instance is refused, and does not hang', async () => {
    const tag = await Tag.create({ name: 'a' });
    onValidate = () => tag.reload();
    const error = await failure(run(() => Object.assign(tag, { name: 'b' }).save()));
    expect([error.message, await names()]).toEqual([expect.stringContaining('waits for this call'), ['a']]);
  });

  it("two validators that need each other's instances do not hang", async () => {
    const [one, two] = await Tag.insertMany([{ name: 'a' }, { name: 'b' }]);
    onValidate = (name) => nextTurn().then(() => (name === 'c' ? two : one)!.reload());
    const saves = () =>
      Promise.all([Object.assign(one!, { name: 'c' }).save(), Object.assign(two!, { name: 'd' }).save()]);
    expect((await failure(run(saves))).message).toContain('waits for this call');
  });
});
