import { ObjectId } from 'mongodb';
import { BelongsTo, Entity, Field, Model, type Ref } from 'tacit-odm';
import { Customer } from './customer.js';

// This file and customer.ts import each other. The arrow and `Ref` put off every use of the other class.
@Entity('orders')
export class Order extends Model {
  @Field(ObjectId) customerId!: ObjectId;
  @BelongsTo(() => Customer, 'customerId') customer?: Ref<Customer>;
}
