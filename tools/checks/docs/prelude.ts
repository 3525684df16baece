// What an `@example` in a doc comment may use without declaring it. Its own declarations come first.
import { ObjectId } from 'mongodb';
import { BelongsTo, Entity, Field, HasMany, Model, type Database, type Ref } from 'tacit-odm';

export { Decimal128, MongoClient, ObjectId, UUID } from 'mongodb';
export * from 'tacit-odm';
export * from 'tacit-odm/testing';

@Entity('accounts')
export class Account extends Model {
  @Field(Number, { unique: true }) number!: number;
  @Field(Number) balance = 0;
}

@Entity('customers')
export class Customer extends Model {
  @Field(String) name!: string;
  @Field(String) email!: string;
  @HasMany(() => Order, 'customerId') orders?: Ref<Order[]>;
}

@Entity('orders')
export class Order extends Model {
  @Field(ObjectId) customerId!: ObjectId;
  @Field(Number) total = 0;
  @Field(String) status = 'open';
  @BelongsTo(() => Customer, 'customerId') customer?: Ref<Customer>;
}

export declare const uri: string;
export declare const db: Database;
export declare const account: Account;
