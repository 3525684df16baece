import { Embedded, Entity, Field, Model } from 'tacit-odm';

@Entity('products')
export class Product extends Model {
  @Field(String, { unique: true }) sku!: string;
  @Field(Number, { min: 0 }) cents!: number;
}

@Entity('stock')
export class Stock extends Model {
  @Field(String, { unique: true }) sku!: string;
  @Field(Number, { min: 0 }) count!: number;
}

@Entity('wallets')
export class Wallet extends Model {
  @Field(String, { unique: true }) email!: string;
  @Field(Number, { min: 0 }) cents!: number;
}

@Embedded()
export class Line {
  @Field(String) sku!: string;
  @Field(Number, { min: 1 }) quantity!: number;
}

@Entity('orders')
export class Order extends Model {
  @Field(String) email!: string;
  @Field([() => Line]) lines!: Line[];
  @Field(Number) cents!: number;
}
