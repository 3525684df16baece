import { Entity, Field, Model } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../../support/harness.js';

@Entity('parcels')
class Parcel extends Model {
  @Field(Object) parts!: unknown[];
}

const db = useDatabase({ models: [Parcel] });
const MB = 2 ** 20;

it.each([
  ['text of three bytes a character', (n: number) => '€₽'.charAt(n).repeat(3 * MB)],
  ['bytes', (n: number) => Buffer.alloc(9 * MB, n)],
])('refuses a save whose old and new values together are too large for a command: %s', async (_, large) => {
  const parcel = await Parcel.create({ parts: [large(0)] });
  parcel.parts = [1, large(1)];
  db.sent();
  expect(await failure(parcel.save())).toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining('16 MB for a command'),
  });
  expect(db.sent()).toEqual([]);
});

it('sends a save that is too large only by a rough estimate', async () => {
  const parcel = await Parcel.create({ parts: ['a'.repeat(3 * MB)] });
  parcel.parts = [1, 'b'.repeat(3 * MB)];
  await parcel.save();
  expect((await db.stored('parcels'))[0]!.parts[0]).toBe(1);
});
