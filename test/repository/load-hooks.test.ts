import { AfterLoad, AfterSave, BeforeSave, DB, Entity, Field, Model } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

/** Stores its text in another form than it shows, as a model that encrypts a field does. */
@Entity('letters')
class Letter extends Model {
  @Field(String) text!: string;
  @Field(Number) reads = 0;

  @BeforeSave seal() {
    this.text = `#${this.text}`;
  }
  @AfterLoad @AfterSave open() {
    this.text = this.text.slice(1);
  }
}

const db = useDatabase({ models: [Letter] });

async function loaded(): Promise<Letter> {
  await Letter.create({ text: 'secret' });
  return await Letter.query().firstOrFail();
}

it.each(['secret', 'edited'])('under using, a load hook runs on the stored value, not on %s', async (text) => {
  const letter = await loaded();
  letter.text = text;
  await DB.transaction(() => Object.assign(letter, { reads: 1 }).save(), { using: [letter] });
  expect(await db.stored('letters')).toMatchObject([{ text: `#${text}`, reads: 1 }]);
  expect(letter.text).toBe(text);
});

it('a rollback takes back a reload together with what its load hooks did', async () => {
  const letter = await loaded();
  await failure(
    DB.transaction(async () => {
      await Letter.updateOne({}, { text: '#draft' });
      await letter.reload();
      letter.reads = 1;
      throw new Error('undo');
    }),
  );
  await letter.save();
  expect(await db.stored('letters')).toMatchObject([{ text: '#secret', reads: 1 }]);
});
