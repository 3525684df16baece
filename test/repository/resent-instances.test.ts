import { Embedded, Entity, Field, fromDocument, Model, toDocument } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Line {
  @Field(Number) amount = 1;
}

@Entity('users')
class User extends Model {
  @Field(Number) credits = 10;
  @Field([() => Line]) lines: Line[] = [];
}

const { stored } = useDatabase({ models: [User] });

describe('a replacement from fromDocument', () => {
  it.each([{ lines: [] }, { credits: 77, lines: [{}] }])('is refused if its document is only %j', async (part) => {
    const { _id } = await User.create({ credits: 77, lines: [{ amount: 5 }] });
    const error = await failure(User.replaceOne({ _id }, fromDocument(User, { _id, ...part })));
    expect(error.message).toMatch(/only in part/);
    expect(await stored('users')).toMatchObject([{ credits: 77, lines: [{ amount: 5 }] }]);
  });

  it('is stored if its document is whole, or the program has set the rest', async () => {
    const user = await User.create({ credits: 77 });
    const { _id } = user;
    await User.replaceOne({ _id }, fromDocument(User, toDocument(user)));
    await User.replaceOne({ _id }, Object.assign(fromDocument(User, { _id, lines: [] }), { credits: 3 }));
    expect(await stored('users')).toMatchObject([{ credits: 3 }]);
  });
});
