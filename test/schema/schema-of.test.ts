import { Decimal128, ObjectId, UUID } from 'mongodb';
import { describe, expect, it } from 'vitest';
import {
  AfterLoad,
  BeforeSave,
  BelongsTo,
  BelongsToMany,
  CreatedAt,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  HasMany,
  Id,
  Index,
  mapOf,
  type Ref,
  schemaOf,
  Variant,
  variantsOf,
  Version,
} from '../../src/schema/index.js';

/** An entity with one field, `x`, decorated by hand so that wrong arguments get past the compiler. */
function withField(...args: any[]) {
  class Sample {}
  (Field as any)(...args)(Sample.prototype, 'x');
  Entity('samples')(Sample);
  return Sample;
}

function expectInvalid(target: any, message: RegExp) {
  expect(() => schemaOf(target)).toThrow(
    expect.objectContaining({ code: 'INVALID_MODEL', message: expect.stringMatching(message) }),
  );
}

describe('a schema', () => {
  it.each([
    [String, 'string'],
    [Number, 'number'],
    [Boolean, 'boolean'],
    [Date, 'date'],
    [BigInt, 'bigint'],
    [ObjectId, 'objectId'],
    [Decimal128, 'decimal'],
    [UUID, 'uuid'],
    [Buffer, 'buffer'],
    [Object, 'object'],
    [[String], 'array'],
    [mapOf(Number), 'map'],
    [{ toStored: String, fromStored: Number }, 'custom'],
  ])('knows the type %#, %s', (type, kind) => {
    expect(schemaOf(withField(type)).byProperty.get('x')?.type.kind).toBe(kind);
  });

  it('is built once and cannot be changed', () => {
    const Sample = withField(String);
    expect(schemaOf(Sample)).toBe(schemaOf(Sample));
    for (const part of [schemaOf(Sample), schemaOf(Sample).fields, ...schemaOf(Sample).fields])
      expect(Object.isFrozen(part)).toBe(true);
  });

  it('inherits from undecorated and abstract bases without changing them or their other subclasses', () => {
    abstract class Base {
      @Field(String) name!: string;
      @Version({ name: '__v' }) version!: number;
      @BeforeSave first() {}
    }
    class Middle extends Base {}
    @Entity('as')
    class A extends Middle {
      @Field(String, { optional: true }) override name = 'a';
      @BeforeSave() second() {}
      @BeforeSave override first() {}
    }
    @Entity('bs')
    class B extends Middle {
      @Id(String) code!: string;
      @AfterLoad loaded() {}
    }
    expect(schemaOf(A).fields.map((field) => [field.stored, field.optional])).toEqual([
      ['_id', false],
      ['name', true],
      ['__v', true],
    ]);
    expect(schemaOf(A).hooks).toMatchObject({ beforeSave: ['first', 'second'], afterLoad: [] });
    expect(schemaOf(B).byProperty.get('name')?.optional).toBe(false);
    expect(schemaOf(B).id).toMatchObject({ property: 'code', stored: '_id', type: { kind: 'string' } });
  });

  it('stores a shard key and a type key by their stored names', () => {
    @Embedded()
    class Place {
      @Field(String, { name: 'r' }) region!: string;
    }
    @Entity('shops', { shardKey: { 'place.region': 1, _id: 'hashed' }, typeKey: 'kind' })
    class Shop {
      @Field(() => Place, { name: 'p' }) place!: Place;
      @Field(String, { name: 'k' }) kind!: string;
      @DeletedAt({ name: 'deleted_at' }) deletedAt?: Date | null;
    }
    expect(schemaOf(Shop)).toMatchObject({
      shardKey: ['p.r', '_id'],
      typeKey: 'k',
      deletedAt: { stored: 'deleted_at', optional: true, nullable: true },
    });
  });

  it('finds variants that are declared after it was built', () => {
    @Entity('animals')
    class Animal {}
    const root = schemaOf(Animal);
    expect(variantsOf(root)).toEqual([]);
    @Variant('dog')
    class Dog extends Animal {}
    @Variant('pug')
    class Pug extends Dog {}
    @Entity('toys')
    class Toy extends Animal {}
    @Variant('dog')
    class ToyDog extends Toy {}
    expect(variantsOf(root).map(({ target }) => target)).toEqual([Dog, Pug]);
    expect(schemaOf(Pug)).toMatchObject({ collection: 'animals', typeKey: '__t', variant: 'pug' });
    expect(schemaOf(Pug).root).toBe(root);
    expect(schemaOf(ToyDog).collection).toBe('toys');
  });

  it('lets classes refer to themselves and to later ones', () => {
    @Entity('threads')
    class Thread {
      @Field([() => Post]) posts: unknown[] = [];
      @Field(ObjectId, { optional: true }) parentId?: ObjectId;
      @BelongsTo(() => Thread, 'parentId') parent?: Ref<Thread>;
      @HasMany(() => Thread, 'parentId') children?: Ref<Thread[]>;
    }
    @Embedded()
    class Post {
      @Field(String, { index: true }) author!: string;
      @Field([() => Post]) replies: Post[] = [];
    }
    expect([...schemaOf(Thread).relations.keys()]).toEqual(['parent', 'children']);
    expect(schemaOf(Thread).indexes.map(({ key }) => key)).toEqual([{ 'posts.author': 1 }]);
  });

  it('takes the values of a numeric enum without its names', () => {
    enum Level {
      Low,
      High,
    }
    expect(schemaOf(withField(Number, { enum: Level })).byProperty.get('x')?.rules.enum).toEqual([0, 1]);
  });
});

describe('a wrong declaration', () => {
  it.each<[any[], RegExp]>([
    [[], /Sample\.x has no type.*tsx, esbuild.*@Field\(String\)/],
    [[{ optional: true }], /Sample\.x has no type/],
    [[undefined], /circular import.*\(\) => TheClass/],
    [[() => undefined], /not loaded yet/],
    [['string'], /type that is not known/],
    [[Set], /type Set, which cannot be stored.*@Embedded/],
    [[[String, Number]], /exactly one type/],
    [[() => withField(String)], /is an entity.*@BelongsTo/],
    [[String, { required: true }], /"required".*unless it has \{ optional: true \}/],
    [[String, { optional: 'yes' }], /not a boolean/],
    [[String, { min: 1 }], /"min".*minLength/],
    [[Date, { max: 5 }], /"max".*a valid Date/],
    [[Number, { min: 2, max: 1 }], /no greater than max/],
    [[Number, { match: /1/ }], /"match"/],
    [[Number, { maxLength: 1 }], /"maxLength"/],
    [[Number, { enum: ['a'] }], /"enum"/],
    [[String, { validate: true }], /Standard Schema/],
    [[String, { index: 'up' }], /needs keys/],
    [[String, { name: '_id', optional: true }], /id that is optional/],
    ...['', 'a.b', '$a', 'a\0', '__proto__', 'constructor', '_bsontype'].map((name): [any[], RegExp] => [
      [String, { name }],
      /cannot use the name/,
    ]),
  ])('of a field is refused: %#', (args, message) => {
    expectInvalid(withField(...args), message);
  });

  it('of a class is refused', () => {
    class Plain {}
    @Embedded()
    class Part {}
    @Entity('a$b')
    class Dollar {}
    @Variant('x')
    class Orphan {}
    @Entity('a', { shardKey: ['region'] })
    class Sharded {}
    expectInvalid(undefined, /must be a class/);
    expectInvalid(Plain, /Plain is not an entity. Add @Entity/);
    expectInvalid(Part, /embedded, so it has no collection/);
    expectInvalid(Dollar, /no valid collection name/);
    expectInvalid(Orphan, /extends no entity/);
    expectInvalid(Sharded, /"region" in its shardKey/);
  });

  it('of members is refused', () => {
    class Base {
      save() {}
    }
    @Entity('a')
    class Shadow extends Base {}
    Field(String)(Shadow.prototype, 'save');
    @Entity('a')
    class Twins {
      @Field(String) a!: string;
      @Field(String, { name: 'a' }) b!: string;
    }
    @Entity('a')
    class Stamps {
      @CreatedAt() a!: Date;
      @CreatedAt() b!: Date;
    }
    @Entity('a')
    class Static {
      @Field(String) static a: string;
    }
    @Embedded()
    class Hooked {
      @BeforeSave tidy() {}
    }
    expectInvalid(Shadow, /Shadow\.save has the name of a method/);
    expectInvalid(Twins, /Twins\.b is stored as "a", as is a/);
    expectInvalid(Stamps, /two createdAt fields/);
    expectInvalid(Static, /Static\.a cannot be a field/);
    expectInvalid(
      withField(() => Hooked),
      /hooks would never run/,
    );
  });

  it('of a relation is refused', () => {
    const Other = withField(ObjectId);
    @Entity('a')
    class NoKey {
      @HasMany(() => Other, 'ownerId') others?: Ref<object[]>;
    }
    @Entity('a')
    class NoList {
      @Field(ObjectId) otherId!: ObjectId;
      @BelongsToMany(() => Other, 'otherId') others?: Ref<object[]>;
    }
    expectInvalid(NoKey, /"ownerId", which is no field of Sample/);
    expectInvalid(NoList, /does not fit its key/);
  });

  it.each<[any, any, RegExp]>([
    [{ y: 1 }, {}, /names "y", which is no field/],
    [{ 'x.y': 1 }, {}, /names "x.y"/],
    [{ x: 1 }, { partialFilterExpression: { y: 1 } }, /names "y"/],
    [{ x: 1 }, { expireAfterSeconds: 5 }, /never expire/],
    [{ x: 1 }, { uniqe: true }, /"uniqe"/],
    [{ x: 1 }, { unique: true }, /two different indexes called "x_1"/],
    [{}, {}, /needs keys/],
  ])('of an index is refused: %j %j', (keys, options, message) => {
    const Sample = withField(String, { index: true });
    Index(keys, options)(Sample);
    expectInvalid(Sample, message);
  });

  it('of a variant is refused', () => {
    @Entity('a')
    class Root {}
    @Variant('v')
    class Versioned extends Root {
      @Version() version!: number;
    }
    @Variant('same')
    class One extends Root {}
    @Variant('same')
    class Two extends Root {}
    expectInvalid(Versioned, /its own version field. Declare it on Root/);
    expectInvalid(One, /One and Two are both the variant "same"/);
    expectInvalid(Two, /Two and One/);
  });
});
