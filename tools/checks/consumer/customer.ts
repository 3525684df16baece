import { Entity, Field, HasMany, Model, type Ref } from 'tacit-odm';
import { Order } from './order.js';

@Entity('customers')
export class Customer extends Model {
  @Field(String) name!: string;
  @HasMany(() => Order, 'customerId') orders?: Ref<Order[]>;
}
