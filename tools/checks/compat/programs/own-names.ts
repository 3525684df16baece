// An application that built for itself what Tacit offers under the same names. Its own members must keep their meaning.
import assert from 'node:assert/strict';
import { ObjectId } from 'mongodb';
import { DB, Embedded, Entity, Field, HasMany, Model, type Ref, Repository } from 'tacit-odm';

@Embedded()
class Crate {
  @Field(Number) fill = 0;
  @Field(Boolean) isNew = true;
}

@Entity('trips')
class Trip extends Model {
  @Field(ObjectId) truckId!: ObjectId;
}

@Entity('trucks')
class Truck extends Model {
  @Field(Boolean) isNew = false;
  @Field(Boolean) wasCreated = false;
  @Field(Number) load = 0;
  @Field(Number) tripsCount = 7;
  @Field(String) tenant = 'acme';
  @Field(String) tenantId = 'a-1';
  @Field(String) touch = 'soft';
  @Field(String) idempotencyKey = 'key';
  @Field([String]) changes: string[] = [];
  @Field([Crate]) crates: Crate[] = [];
  @HasMany(() => Trip, 'truckId') trips?: Ref<Trip[]>;

  static paginate(size: number): Promise<Truck[]> {
    return this.query().limit(size).all();
  }

  static findOrFail(load: number): Promise<Truck> {
    return this.where('load', load).firstOrFail();
  }

  static fromDocument(text: string): string {
    return `read ${text}`;
  }

  fill(): void {
    this.load = 100;
  }

  increment(): void {
    this.load++;
  }

  isModified(): string {
    return this.changes.join();
  }

  toDocument(): never {
    throw new Error('Only the application may call toDocument.');
  }

  afterValidate(): never {
    throw new Error('A method with no decorator is no hook.');
  }
}

class Trucks extends Repository<Truck> {
  readonly tenant = 'depot';

  async sum(): Promise<number> {
    return (await this.load()).reduce((total, truck) => total + truck.load, 0);
  }

  load(): Promise<Truck[]> {
    return this.find();
  }

  async increment(by: number): Promise<void> {
    await this.updateMany({}, { $inc: { load: by } });
  }
}

await DB.connect(process.env.MONGODB_URI, { database: process.argv[2], models: [Truck, Trip] });
try {
  const { _id } = await Truck.create({ isNew: true, crates: [{ fill: 3 }] });
  await Trip.create({ truckId: _id });
  await DB.transaction(async () => {
    const truck = await Truck.findOrFail(0);
    truck.fill();
    truck.increment();
    truck.changes.push('filled');
    truck.tenantId = 'a-2';
    await truck.save();
  });
  await Truck.updateOne({ tenant: 'acme', isNew: true }, { touch: 'firm' });
  const trucks = new Trucks(Truck);
  await trucks.increment(2);

  const stored = {
    isNew: true,
    wasCreated: false,
    load: 103,
    tripsCount: 7,
    tenant: 'acme',
    tenantId: 'a-2',
    touch: 'firm',
    idempotencyKey: 'key',
    changes: ['filled'],
    crates: [{ fill: 3, isNew: true }],
  };
  assert.deepEqual(await DB.collection('trucks').findOne(), { _id, ...stored });
  const [listed] = await Truck.paginate(1);
  assert.deepEqual(listed?.toJSON(), { _id: _id.toHexString(), ...stored });
  const truck = await Truck.query().include('trips').firstOrFail();
  assert.deepEqual([truck.trips.length, truck.tripsCount, truck.isModified()], [1, 7, 'filled']);
  assert.deepEqual([await trucks.sum(), Truck.fromDocument('it')], [103, 'read it']);
} finally {
  await DB.close();
}
