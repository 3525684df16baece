import * as mongodb from 'mongodb';
import ts from 'typescript';
import { describe, expect, it } from 'vitest';
import { codecOf } from '../../src/codec/index.js';
import * as tacit from '../../src/schema/index.js';

/** Compiles modules as an application would, and loads the first. They may import each other. */
function load(sources: Record<string, string>, options: ts.CompilerOptions) {
  const modules: Record<string, any> = { tacit, mongodb };
  const require = (name: string) => {
    if (name in modules) return modules[name];
    const compilerOptions = { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.CommonJS, ...options };
    const { outputText } = ts.transpileModule(sources[name]!, { compilerOptions });
    // eslint-disable-next-line @typescript-eslint/no-implied-eval -- runs the compiler's output
    new Function('exports', 'require', outputText)((modules[name] = {}), require);
    return modules[name];
  };
  return require(Object.keys(sources)[0]!);
}

const METADATA = { experimentalDecorators: true, emitDecoratorMetadata: true };

describe.each<[string, ts.CompilerOptions]>([
  ['standard decorators', {}],
  ['legacy decorators', { experimentalDecorators: true }],
  ['legacy decorators with metadata', METADATA],
  ['legacy decorators and assigned fields', { experimentalDecorators: true, useDefineForClassFields: false }],
])('with %s', (_name, options) => {
  it('every decorator gives the same schema', () => {
    const { Order, Rush } = load(
      {
        main: `
          import * as t from 'tacit';
          @t.Embedded() class Line { @t.Field(Number) quantity = 1; }
          abstract class Base {
            @t.Version() version!: number;
            @t.CreatedAt() createdAt!: Date;
            @t.UpdatedAt() updatedAt!: Date;
            @t.BeforeSave base() {}
          }
          @t.Entity('orders') @t.Index({ 'lines.quantity': -1 })
          export class Order extends Base {
            @t.Id(String) _id!: string;
            @t.Field([() => Line]) lines: Line[] = [];
            @t.DeletedAt() deletedAt?: Date;
            @t.HasOne(() => Order, '_id') self?: t.Ref<Order>;
            @t.BeforeSave() own() {}
          }
          @t.Variant('rush') export class Rush extends Order { @t.Field(Number) fee = 5; }`,
      },
      options,
    );
    const schema = tacit.schemaOf(Order);
    expect([...schema.byProperty.keys()]).toEqual(['_id', 'version', 'createdAt', 'updatedAt', 'lines', 'deletedAt']);
    expect(schema.hooks.beforeSave).toEqual(['base', 'own']);
    expect(schema.indexes).toEqual([{ key: { 'lines.quantity': -1 }, options: {} }]);
    expect([...schema.relations.keys()]).toEqual(['self']);
    const rush = codecOf(schema).hydrate({ _id: 'a', __t: 'rush', lines: [{}] });
    expect(rush).toBeInstanceOf(Rush);
    expect(rush).toEqual({ _id: 'a', lines: [{ quantity: 1 }], fee: 5 });
  });

  it('two entities may import each other', () => {
    const { Customer } = load(
      {
        customer: `
          import { Entity, HasMany, type Ref } from 'tacit';
          import { Order } from 'order';
          @Entity('customers') export class Customer { @HasMany(() => Order, 'customerId') orders?: Ref<Order[]>; }`,
        order: `
          import { ObjectId } from 'mongodb';
          import { BelongsTo, Entity, Field, type Ref } from 'tacit';
          import { Customer } from 'customer';
          @Entity('orders') export class Order {
            @Field(ObjectId) customerId!: ObjectId;
            @BelongsTo(() => Customer, 'customerId') customer?: Ref<Customer>;
          }`,
      },
      options,
    );
    const Order = tacit.schemaOf(Customer).relations.get('orders')!.target();
    expect(tacit.schemaOf(Order).relations.get('customer')!.target()).toBe(Customer);
  });
});

describe('a bare @Field()', () => {
  const model = (fields: string, options: ts.CompilerOptions) =>
    load(
      {
        main: `
          import { ObjectId } from 'mongodb';
          import { Embedded, Entity, Field } from 'tacit';
          @Embedded() class Part {}
          @Entity('samples') export class Sample { ${fields} }`,
      },
      options,
    ).Sample;

  it('takes the type that the compiler emits', () => {
    const Sample = model(
      '@Field() a!: string; @Field({ optional: true }) b?: Date; @Field() c!: ObjectId; @Field() d!: Part; @Field() e!: bigint;',
      METADATA,
    );
    expect(
      tacit
        .schemaOf(Sample)
        .fields.slice(1)
        .map(({ type }) => type.kind),
    ).toEqual(['string', 'date', 'objectId', 'embedded', 'bigint']);
  });

  it.each(['a!: string[]', 'a!: string | number', 'a = 0'])('refuses to guess at %s', (field) => {
    expect(() => tacit.schemaOf(model(`@Field() ${field};`, METADATA))).toThrow(
      /Sample\.a has no type, and the compiler only says/,
    );
  });

  it('names the field and the fix under standard decorators', () => {
    expect(() => tacit.schemaOf(model('@Field() a!: string;', {}))).toThrow(/Sample\.a has no type.*@Field\(String\)/);
  });
});
