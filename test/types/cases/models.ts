import type { Decimal128, ObjectId, UUID } from 'mongodb';
import { DB, Model, type Ref } from 'tacit-odm';

export declare class Address {
  city: string;
  zip?: number;
  format(): string;
}

export declare class Product extends Model<string> {
  title: string;
  maker?: Ref<Customer>;
}

export declare class Line {
  sku: string;
  quantity: number;
  productId: string;
  product?: Ref<Product>;
}

export declare class Remark {
  text: string;
  replies: Remark[];
  quoted?: Remark;
}

export declare class Customer extends Model {
  name: string;
  referrer?: Ref<Customer | null>;
  orders?: Ref<Order[]>;
}

export declare class Order extends Model {
  number: number;
  status: 'open' | 'paid';
  paid: boolean;
  note?: string;
  closedAt: Date | null;
  big: bigint;
  price: Decimal128;
  token: UUID;
  bytes: Buffer;
  tags: string[];
  grid: number[][];
  watcherIds: ObjectId[];
  address: Address;
  billing?: Address;
  lines: Line[];
  stock: Map<string, number>;
  depots: Map<string, Address>;
  extra: Record<string, unknown>;
  anything: unknown;
  thread: Remark;
  customerId: ObjectId;
  customer?: Ref<Customer>;
  total(): number;
}

export declare class Plain {
  text: string;
}

export const orders = Order.query();
export const customers = Customer.query();
export const plains = DB.repository(Plain).query();
export declare const id: ObjectId;
