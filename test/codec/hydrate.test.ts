import { execFileSync } from 'node:child_process';
import { inspect } from 'node:util';
import { Decimal128, Double, Int32, Long, ObjectId, UUID } from 'mongodb';
import { describe, expect, it } from 'vitest';
import { CreatedAt, Embedded, Entity, Field, mapOf, schemaOf, Variant, Version } from '../../src/schema/index.js';
import { codec, create, holding, load } from './support.js';

@Embedded()
class Pet {
  @Field(Number, { name: 'years' }) age = 0;
}

@Entity('people')
class Person {
  #greeting = 'Hello';
  @Field(String) name!: string;
  @Field(String, { optional: true }) nickname?: string;
  @Field(String, { nullable: true }) title!: string | null;
  @Field([String], { optional: true }) tags = ['new'];
  @Field([() => Pet]) pets: Pet[] = [];
  @Version({ name: '__v' }) version = 1;
  @CreatedAt({ name: 'created_at' }) createdAt!: Date;

  get greeting() {
    return `${this.#greeting}, ${this.name}`;
  }
}

describe('a loaded instance', () => {
  it('is an ordinary object of its class that shows nothing of ours', () => {
    const { instance } = load(Person, { name: 'Ann', extra: 1, pets: [{ _id: new ObjectId() }], __v: 3 });
    expect(instance.greeting).toBe('Hello, Ann');
    expect(instance.version).toBe(3);
    expect(Reflect.ownKeys(instance).sort()).toEqual([...schemaOf(Person).byProperty.keys()].sort());
    expect(instance.pets).toStrictEqual([new Pet()]);
    expect(inspect(instance.pets[0], { showHidden: true })).toBe('Pet { age: 0 }');
  });

  it('takes missing and null fields as other code stores them, and has nothing to save', () => {
    for (const stored of [{}, { nickname: null, tags: null, title: null, __v: null, created_at: null }]) {
      const { instance, save } = load(Person, stored);
      expect(instance).toEqual({ _id: expect.any(ObjectId), title: null, tags: ['new'], pets: [] });
      expect(save()).toBeUndefined();
    }
  });

  it('writes a default only once it is changed', () => {
    const { instance, save } = load(Person, { name: 'Ann' });
    instance.name = 'Bea';
    expect(save()).toEqual({ $set: { name: 'Bea' } });
    instance.tags.push('old');
    instance.version = 1;
    expect(save()).toEqual({ $set: { tags: ['new', 'old'], __v: 1 } });
  });

  it('takes int32, int64 and double for one field', () => {
    for (const x of [new Int32(5), Long.fromInt(5), new Double(5)]) {
      for (const [type, value] of [
        [Number, 5],
        [BigInt, 5n],
        [Decimal128, new Decimal128('5')],
        [Object, 5],
      ] as const) {
        const { instance, save } = load(holding(type), { x });
        expect(instance.x).toStrictEqual(value);
        expect(save()).toBeUndefined();
      }
    }
    expect(load(holding(Object), { x: [2n ** 60n] }).instance.x).toEqual([2n ** 60n]);
  });

  it('has the class that its type key names, or the queried one if that is unknown', () => {
    @Variant('admin')
    class Admin extends Person {}
    expect(load(Person, { __t: 'admin' }).instance.constructor).toBe(Admin);
    expect(load(Person, { __t: 'other' }).instance.constructor).toBe(Person);
  });

  it('can be loaded again, whole or in part, and is untouched if that fails', () => {
    const { instance, snapshot } = load(Person, { name: 'Ann', nickname: 'A', tags: [] });
    const { _id } = snapshot();
    codec(Person).hydrateInto(instance, { _id, name: 'Bea' }, [schemaOf(Person).byProperty.get('name')!]);
    expect(instance).toMatchObject({ name: 'Bea', nickname: 'A', tags: [] });
    expect(() => codec(Person).hydrateInto(instance, { _id, name: 'Cy', pets: 1 })).toThrow(/pets/);
    expect(instance.name).toBe('Bea');
    codec(Person).hydrateInto(instance, { _id, name: 'Di' });
    expect(instance).toMatchObject({ name: 'Di', nickname: undefined, tags: ['new'] });
    expect(codec(Person).changedFields(instance, { _id, name: 'Di' })).toEqual([]);
  });
});

describe('a stored value of the wrong type', () => {
  it('is named by collection, id and path', () => {
    const _id = new ObjectId();
    expect(() => load(Person, { _id, pets: [{}, { years: '3' }] })).toThrow(
      expect.objectContaining({
        code: 'INVALID_STORED_VALUE',
        message: expect.stringMatching(`${_id}.*"people".*"pets.1.years" must be a number`),
      }),
    );
  });

  it.each<[any, unknown[]]>([
    [Number, ['5', NaN, 2n ** 53n + 1n, new Decimal128('1'), true, null, [1]]],
    [BigInt, ['5', 1.5, 2 ** 60]],
    [Decimal128, ['5', 0.1]],
    [String, [5, new ObjectId()]],
    [Boolean, [1, 'true']],
    [Date, ['2025-01-01', 5]],
    [ObjectId, [new ObjectId().toHexString()]],
    [UUID, [new UUID().toHexString(), Buffer.alloc(16)]],
    [Buffer, ['a']],
    [[String], ['a', [null]]],
    [mapOf(Number), [[], { a: 'b' }]],
    [() => Pet, [[], new Date()]],
  ])('is never cast or rounded: case %#', (type, values) => {
    for (const x of values)
      expect(() => load(holding(type), { x })).toThrow(expect.objectContaining({ code: 'INVALID_STORED_VALUE' }));
  });
});

it('any name stays data in the generated loader', () => {
  const name = '"];throw 1;//\\\n\u2028`${';
  const Odd = holding(Number, { name });
  Field(String)(Odd.prototype, `'${name}`);
  const { document } = create(Odd, { x: 1, [`'${name}`]: 'a' });
  expect(load(Odd, document).instance).toEqual({ _id: document._id, x: 1, [`'${name}`]: 'a' });
});

it.each([[[]], [['--disallow-code-generation-from-strings']]])(
  'wide instances stay out of dictionary mode with the flags %j',
  (flags) => {
    const program = `
    import { codecOf, Validation } from './src/codec/index.ts';
    import { Entity, Field, schemaOf } from './src/schema/index.ts';
    class Wide {}
    const stored = {};
    for (let i = 0; i < 60; i++) Field([Number])(Wide.prototype, 'f' + i), (stored['f' + i] = [i]);
    Entity('wide')(Wide);
    const codec = codecOf(schemaOf(Wide));
    const made = [codec.build(stored, new Validation('')), codec.hydrate(stored)];
    let path;
    try { codec.hydrate({ f3: ['x'] }); } catch (error) { path = /"(f.*?)"/.exec(error.message)[1]; }
    console.log(JSON.stringify([made.map((wide) => [%HasFastProperties(wide), wide.f59]), path]));`;
    const args = [...flags, '--allow-natives-syntax', '--import=tsx', '--input-type=module', '--eval', program];
    expect(JSON.parse(execFileSync(process.execPath, args, { encoding: 'utf8' }))).toEqual([
      [
        [true, [59]],
        [true, [59]],
      ],
      'f3.0',
    ]);
  },
);

it('builds, encodes, validates and compares alike with and without generated code', () => {
  const program = `
    import { codecOf, Validation } from './src/codec/index.ts';
    import { Entity, Field, Id, schemaOf } from './src/schema/index.ts';
    class Row {}
    Id(Number)(Row.prototype, '_id');
    Field(String, { name: 's' })(Row.prototype, 'text');
    Field(Number, { min: 1 })(Row.prototype, 'count');
    Field(Boolean, { optional: true })(Row.prototype, 'flag');
    Entity('rows')(Row);
    const codec = codecOf(schemaOf(Row));
    const inputs = [{ _id: 1, text: 'a', count: '2', flag: true }, { count: 2, flag: undefined, text: 'a', _id: 1 }, { _id: NaN, count: 0, other: 1 }];
    console.log(JSON.stringify(inputs.map((input) => {
      const check = new Validation('');
      const row = codec.build(input, check);
      const document = codec.encode(row, check);
      try { check.finish(); } catch ({ issues }) { return issues.map(({ path }) => path).sort(); }
      const untouched = codec.diff(row, document, check);
      row.text = 'b';
      return [document, untouched, codec.diff(row, document, check).changes.map(({ path }) => path)];
    })));`;
  for (const flags of [[], ['--disallow-code-generation-from-strings']]) {
    const args = [...flags, '--import=tsx', '--input-type=module', '--eval', program];
    expect(JSON.parse(execFileSync(process.execPath, args, { encoding: 'utf8' }))).toEqual([
      [{ _id: 1, s: 'a', count: 2, flag: true }, null, ['s']],
      [{ _id: 1, s: 'a', count: 2 }, null, ['s']],
      ['_id', 'count', 'other', 'text'],
    ]);
  }
});
