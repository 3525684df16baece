import type { Decimal128, ObjectId, UUID } from 'mongodb';
import type { Query } from '../../../src/query/index.js';
import type { Ref } from '../../../src/schema/index.js';

export declare class Base<Id = ObjectId> {
  _id: Id;
  save(): Promise<this>;
}

export declare class Address {
  city: string;
  zip?: number;
  format(): string;
}

export declare class Product extends Base<string> {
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

export declare class Customer extends Base {
  name: string;
  referrer?: Ref<Customer | null>;
  orders?: Ref<Order[]>;
}

export declare class Order extends Base {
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

export declare const orders: Query<Order>;
export declare const customers: Query<Customer>;
export declare const plains: Query<Plain>;
export declare const id: ObjectId;
