import { ObjectId } from 'mongodb';
import { expectTypeOf, it } from 'vitest';
import { z } from 'zod';
import { Field, mapOf, type Ref, type RelationKeys, type Unref } from '../../src/schema/index.js';

class Customer {
  name = '';
}

class Order {
  anything: any;
  embedded = new Customer();
  list: Customer[] = [];
  bag: Record<string, unknown> = {};
  one?: Ref<Customer>;
  maybe?: Ref<Customer | null>;
  many?: Ref<Customer[]>;
  each?: Ref<Customer>[];
}

it('Ref tells relations from fields, and is its class in all else', () => {
  expectTypeOf<RelationKeys<Order>>().toEqualTypeOf<'one' | 'maybe' | 'many' | 'each'>();
  expectTypeOf<Unref<Order['one']>>().toEqualTypeOf<Customer>();
  expectTypeOf<Unref<Order['maybe']>>().toEqualTypeOf<Customer | null>();
  expectTypeOf<Unref<Order['many']>>().toEqualTypeOf<Customer[]>();
  expectTypeOf<Unref<Order['each']>>().toEqualTypeOf<Customer[]>();
  expectTypeOf<Customer>().toExtend<Ref<Customer>>();
  expectTypeOf<Customer[]>().toExtend<Ref<Customer[]>>();
  expectTypeOf<Ref<Customer>>().toExtend<Customer>();
});

it("a validator is given the field's value", () => {
  Field(String, { validate: (value) => expectTypeOf(value).toEqualTypeOf<string>() });
  Field([ObjectId], { validate: (value) => expectTypeOf(value).toEqualTypeOf<ObjectId[]>() });
  Field(mapOf(Date), { validate: (value) => expectTypeOf(value).toEqualTypeOf<Map<string, Date>>() });
  Field(() => Customer, { validate: (value) => expectTypeOf(value).toEqualTypeOf<Customer>() });
  Field(Buffer, { validate: (value) => value.length > 0 });
  Field(Object, { validate: (value: { a: number }) => value.a > 0 });
  Field(String, { validate: z.email() });
  // @ts-expect-error there is no such option
  Field(String, { required: true });
});
