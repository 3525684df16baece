import { Decimal128, ObjectId, UUID } from 'mongodb';
import {
  BelongsTo,
  CreatedAt,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  HasMany,
  Id,
  UpdatedAt,
  Variant,
  Version,
  mapOf,
  type Ref,
} from '../../src/schema/index.js';

export class Money {
  constructor(readonly cents: number) {}
}
const money = { toStored: (value: Money) => value.cents, fromStored: (cents: number) => new Money(cents) };

@Entity('products')
export class Product {
  @Id(String) code!: string;
  @Field(String) title!: string;
  @HasMany(() => Item, 'productCode') items?: Ref<Item[]>;
}

@Embedded()
export class Address {
  @Field(String, { name: 'c' }) city!: string;
  @Field(String) country = 'NZ';
  @Field(Number, { optional: true }) zip?: number;
}

@Embedded()
export class Line {
  @Field(String, { name: 's' }) sku!: string;
  @Field(Number, { name: 'q', min: 0 }) quantity = 1;
  @Field(String, { optional: true }) productCode?: string;
  @BelongsTo(() => Product, 'productCode') product?: Ref<Product>;
}

/** Has a field of every type, most of them optional. */
@Entity('items')
export class Item {
  declare _id: ObjectId;
  @Field(Number, { name: 'n', min: 0 }) number!: number;
  @Field(String, { enum: ['open', 'paid'] }) status = 'open';
  @Field(String, { optional: true }) note?: string;
  @Field(String, { optional: true, name: 'm' }) memo?: string;
  @Field(Number, { optional: true, nullable: true }) rank?: number | null;
  @Field(Boolean, { optional: true }) flag?: boolean;
  @Field(Date, { optional: true }) due?: Date;
  @Field(BigInt, { optional: true }) big?: bigint;
  @Field(Decimal128, { optional: true }) price?: Decimal128;
  @Field(UUID, { optional: true }) token?: UUID;
  @Field(Buffer, { optional: true }) bytes?: Buffer;
  @Field(money, { optional: true }) cost?: Money;
  @Field(String, { optional: true, hidden: true }) secret?: string;
  @Field(() => Line, { optional: true, hidden: true }) vault?: Line;
  @Field(Object, { optional: true, validate: (value) => typeof value === 'object' }) settings?: object;
  @Field([String]) tags: string[] = [];
  @Field([ObjectId], { optional: true }) watcherIds?: ObjectId[];
  @Field([Number], { optional: true }) point?: number[];
  @Field(() => Address, { optional: true, name: 'a' }) address?: Address;
  @Field([() => Line], { optional: true, name: 'l' }) lines?: Line[];
  @Field(mapOf(Number), { optional: true }) stock?: Map<string, number>;
  @Field(mapOf(() => Address), { optional: true }) depots?: Map<string, Address>;
  @Field(Object, { optional: true }) extra?: unknown;
  @Field(String, { optional: true }) productCode?: string;
  @BelongsTo(() => Product, 'productCode') product?: Ref<Product>;
}

@Entity('animals', { shardKey: ['zone'] })
export class Animal {
  @Field(String) name!: string;
  @Field(String, { name: 'z' }) zone = 'north';
  @Field(Number, { optional: true }) age?: number;
  @Version({ name: 'v' }) version!: number;
  @CreatedAt() createdAt!: Date;
  @UpdatedAt() updatedAt!: Date;
  @DeletedAt() deletedAt?: Date | null;
}

@Variant('dog')
export class Dog extends Animal {
  @Field(Number) tricks = 0;
}

@Variant('puppy')
export class Puppy extends Dog {}

@Variant('cat')
export class Cat extends Animal {}
