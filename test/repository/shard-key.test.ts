import { Entity, Field, Model } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { useBank } from '../support/bank.js';

@Entity('parcels', { shardKey: ['region'] })
class Parcel extends Model {
  @Field(String) region = 'north';
  @Field(Number) weight = 1;
}

const { commands } = useBank({ models: [Parcel], readPreference: 'secondaryPreferred' });

describe('a shard key', () => {
  it('is in the filter of instance writes, with the value that was loaded', async () => {
    const { _id } = await Parcel.create({});
    const parcel = (await Parcel.query().select('weight').firstOrFail()) as Parcel;
    await Object.assign(parcel, { region: 'south' }).save();
    expect(commands.at(-1)!.command.updates[0].q).toEqual({ _id, region: 'north' });
    await parcel.delete();
    expect(commands.at(-1)!.command.deletes[0].q).toEqual({ _id, region: 'south' });
  });
});
