import { AfterSave, BeforeSave, Entity, Field, Id, Model } from 'tacit-odm';

/** Each attempt makes a new `_id`, and `step` has no unique index, so a step that is stored twice leaves two rows. */
@Entity('rows')
export class Row extends Model {
  @Field(Number) step!: number;
  /** Of a booking: how many bookings its transaction saw. Only the named lock keeps these apart. */
  @Field(Number, { optional: true }) position?: number;
}

@Entity('accounts')
export class Account extends Model<number> {
  @Id(Number) declare _id: number;
  /** The steps that have changed this account. */
  @Field([Number]) steps: number[] = [];
  /** Their number, which a save works out from what it has read. */
  @Field(Number) total = 0;
}

@Entity('flags')
export class Flag extends Model<number> {
  @Id(Number) declare _id: number;
  @Field(Boolean) isSet = false;
}

/** The one new instance of a program, which any of its transactions may save. */
@Entity('drafts')
export class Draft extends Model {}

/** What the hooks and the validator of a `Hooked` do, by its `script`. */
export const scripts = new Map<string, (at: string) => Promise<unknown> | undefined>();

async function validate(script: string) {
  await scripts.get(script)?.('validator');
  return true;
}

@Entity('hooked')
export class Hooked extends Model<number> {
  @Id(Number) declare _id: number;
  @Field(String, { validate }) script!: string;

  @BeforeSave async before() {
    await scripts.get(this.script)?.('beforeSave');
  }

  @AfterSave async after() {
    await scripts.get(this.script)?.('afterSave');
  }
}

export const models = [Row, Account, Flag, Draft, Hooked];
