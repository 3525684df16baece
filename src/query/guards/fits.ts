import { UUID } from 'mongodb';
import {
  type ClassSchema,
  type EntitySchema,
  type FieldRules,
  type FieldSchema,
  type FieldType,
  variantsOf,
} from '../../schema/index.js';
import {
  allOf,
  anyOf,
  childOf,
  entriesOf,
  every,
  type Expression,
  given,
  hasType,
  literal,
  not,
  ROOT,
} from './expressions.js';

const MAX_TIME = 8.64e15;
/** The field types that load every value of some stored types. */
const PLAIN_TYPES = new Map([
  ['string', ['string', 'symbol']],
  ['boolean', ['bool']],
  ['objectId', ['objectId']],
  ['buffer', ['binData']],
]);
const NO_RULES: FieldRules = {};

function between(value: Expression, least: unknown, most: unknown): Expression {
  return allOf([{ $gte: [value, least] }, { $lte: [value, most] }]);
}

function isSafe(value: Expression): Expression {
  return between(value, -Number.MAX_SAFE_INTEGER, Number.MAX_SAFE_INTEGER);
}

function isWhole(value: Expression): Expression {
  const isWholeDouble = given(hasType(value, 'double'), allOf([isSafe(value), { $eq: [value, { $trunc: [value] }] }]));
  return anyOf([hasType(value, 'int', 'long'), isWholeDouble]);
}

function lengthOf({ kind }: FieldType, value: Expression): Expression {
  if (kind === 'string') return { $strLenCP: value };
  if (kind === 'buffer') return { $binarySize: value };
  return { $size: [kind === 'map' ? entriesOf(value, 'k') : value] };
}

/** Whether a document needs a stored value for the field: without one, an instance would have none either. */
export function needsValue(schema: ClassSchema, field: FieldSchema): boolean {
  if (field.optional || field.nullable || field.role !== undefined) return false;
  return (new schema.target() as Record<string, unknown>)[field.property] === undefined;
}

/** Builds expressions that say whether a stored value loads and, if `withRules`, whether it keeps its field's rules. */
export class Fit {
  /** False once the expressions pass over something: a converter, or a class inside itself. */
  isExact = true;
  readonly #withRules: boolean;
  readonly #open = new Set<ClassSchema>();

  constructor(withRules: boolean) {
    this.#withRules = withRules;
  }

  /** For a whole document, by the class that its type key names. */
  document(schema: EntitySchema): Expression {
    const ofVariants = variantsOf(schema).map((variant) => {
      const own = variant.fields.filter((field) => !schema.fields.includes(field));
      const isOther = { $ne: [childOf(ROOT, schema.typeKey), literal(variant.variant)] };
      return anyOf([isOther, this.#fields(variant, own, ROOT)]);
    });
    return allOf([this.#fields(schema, schema.fields, ROOT), ...ofVariants]);
  }

  /** For the value of a field of `owner`, which may be null or missing. */
  field(owner: ClassSchema, field: FieldSchema, value: Expression): Expression {
    const { type, rules, optional, nullable } = field;
    const absent = this.#withRules && needsValue(owner, field) ? [] : ['missing'];
    if (type.kind === 'object') return absent.length > 0 || not(hasType(value, 'missing'));
    if (optional || nullable) absent.push('null');
    const { minLength = 0, maxLength = Infinity } = this.#withRules ? rules : NO_RULES;
    const hasLength = minLength > 0 || maxLength < Infinity;
    const types = PLAIN_TYPES.get(type.kind);
    // The server parses the expression anew for each command, so the commonest fields get the shortest test.
    if (types !== undefined && !this.#withRules) return hasType(value, ...types, ...absent);
    const typed = this.item(type, value, rules);
    const present = hasLength ? given(typed, between(lengthOf(type, value), minLength, maxLength)) : typed;
    return absent.length === 0 ? present : anyOf([hasType(value, ...absent), present]);
  }

  /** For a value that is there. `rules` bind each scalar in it. */
  item(type: FieldType, value: Expression, rules = NO_RULES): Expression {
    switch (type.kind) {
      case 'object':
        return true;
      case 'array':
        return given(
          { $isArray: [value] },
          every(value, (element) => this.item(type.of, element, rules)),
        );
      case 'map':
        return allOf([hasType(value, 'object'), every(entriesOf(value, 'v'), (one) => this.item(type.of, one, rules))]);
      case 'embedded':
        return given(hasType(value, 'object'), this.#fields(type.schema, type.schema.fields, value));
      case 'custom':
        this.isExact = false;
        return type.storedAs === undefined || this.item(type.storedAs, value);
      default: {
        const { enum: allowed, min, max } = this.#withRules ? rules : NO_RULES;
        return allOf([
          this.#scalar(type.kind, value),
          allowed === undefined || { $in: [value, literal(allowed)] },
          min === undefined || { $gte: [value, min] },
          max === undefined || { $lte: [value, max] },
        ]);
      }
    }
  }

  #fields(schema: ClassSchema, fields: readonly FieldSchema[], value: Expression): Expression {
    if (this.#open.has(schema)) {
      this.isExact = false;
      return true;
    }
    this.#open.add(schema);
    const tests = fields.map((field) => this.field(schema, field, childOf(value, field.stored)));
    this.#open.delete(schema);
    return allOf(tests);
  }

  #scalar(kind: FieldType['kind'], value: Expression): Expression {
    switch (kind) {
      case 'number':
        // NaN is less than every other number.
        return { $cond: [hasType(value, 'int', 'double'), { $gte: [value, -Infinity] }, this.#safeLong(value)] };
      case 'bigint':
        return isWhole(value);
      case 'decimal':
        return { $cond: [hasType(value, 'decimal'), { $gte: [value, -Infinity] }, isWhole(value)] };
      case 'date':
        return between(value, new Date(-MAX_TIME), new Date(MAX_TIME));
      case 'uuid':
        // Binary values are ordered by length, then by subtype.
        return between(value, new UUID(Buffer.alloc(16)), new UUID(Buffer.alloc(16, 0xff)));
      default:
        return hasType(value, ...(PLAIN_TYPES.get(kind) as string[]));
    }
  }

  #safeLong(value: Expression): Expression {
    return allOf([hasType(value, 'long'), isSafe(value)]);
  }
}
