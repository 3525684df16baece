import { BSON } from 'mongodb';
import { bsonTypeOf, isPlain } from '../../codec/index.js';
import type { InferredClass, InferredField, InferredType } from './infer.js';

const ANNOTATIONS: Readonly<Record<string, string>> = {
  String: 'string',
  Number: 'number',
  Boolean: 'boolean',
  BigInt: 'bigint',
};
const FROM_DRIVER = ['BSON', 'Decimal128', 'ObjectId', 'UUID'];

/** Text from the database, as a string literal or inside a comment. */
export function quoted(text: string): string {
  const escaped = JSON.stringify(text).slice(1, -1).replaceAll('\\"', '"').replaceAll("'", "\\'");
  return `'${escaped.replaceAll('\u2028', '\\u2028').replaceAll('\u2029', '\\u2029')}'`;
}

function innermost(type: InferredType): InferredType {
  return 'of' in type ? innermost(type.of) : type;
}

/** Writes the TypeScript of one file of models. */
export class Source {
  readonly #imports = new Set<string>();
  readonly #classes: string[] = [];

  /** `options` are those of `@Entity`, and `decorators` are the lines that go between `@Entity` and the class. */
  addEntity(
    collection: string,
    options: object | undefined,
    entity: InferredClass,
    decorators: readonly string[],
  ): void {
    const id = entity.fields.find(({ stored }) => stored === '_id')?.type;
    const members = entity.fields.filter(({ stored }) => stored !== '_id').flatMap((field) => this.#field(field, true));
    let base = this.use('Model');
    if (id !== undefined && !(id.kind === 'scalar' && id.name === 'ObjectId')) {
      base += `<${this.#annotation(id)}>`;
      members.unshift(
        ...notesOn(id),
        `@${this.use('Id')}(${this.#declared(id)}) override _id!: ${this.#annotation(id)};`,
      );
    }
    this.#addClass(
      [`@${this.use('Entity')}(${quoted(collection)}${options ? `, ${this.literal(options)}` : ''})`, ...decorators],
      entity,
      ` extends ${base}`,
      members,
    );
  }

  /** Notes that the file needs to import `name`, and gives it back. */
  use(name: string): string {
    this.#imports.add(name);
    return name;
  }

  /** A value of an index's options. */
  literal(value: unknown): string {
    if (typeof value === 'string') return quoted(value);
    if (typeof value !== 'object' || value === null) return String(value);
    if (Array.isArray(value)) return `[${value.map((item) => this.literal(item)).join(', ')}]`;
    if (value instanceof Date) return `new Date(${quoted(value.toISOString())})`;
    if (isPlain(value)) {
      const entries = Object.entries(value).map(
        ([key, item]) => `${/^[a-z_$][\w$]*$/i.test(key) ? key : quoted(key)}: ${this.literal(item)}`,
      );
      return entries.length === 0 ? '{}' : `{ ${entries.join(', ')} }`;
    }
    const type = bsonTypeOf(value);
    if (type === 'ObjectId' || type === 'Decimal128')
      return `new ${this.use(type)}(${quoted((value as { toString(): string }).toString())})`;
    return `${this.use('BSON')}.EJSON.parse(${quoted(BSON.EJSON.stringify(value, { relaxed: false }))}, { relaxed: false })`;
  }

  toString(): string {
    const names = [...this.#imports].sort((a, b) => a.localeCompare(b, 'en'));
    const line = (module: string, own: string[]): string =>
      own.length === 0 ? '' : `import { ${own.join(', ')} } from '${module}';\n`;
    const fromDriver = names.filter((name) => FROM_DRIVER.includes(name));
    const fromTacit = names.filter((name) => !FROM_DRIVER.includes(name));
    return [line('mongodb', fromDriver) + line('tacit-odm', fromTacit), ...this.#classes].join('\n');
  }

  #addClass(head: readonly string[], { name, undeclared }: InferredClass, heritage: string, members: string[]): void {
    if (undeclared.length > 0) {
      members.push(`// No field can have these names, and a save keeps them: ${undeclared.map(quoted).join(', ')}`);
    }
    const body = members.length === 0 ? '' : `\n${members.map((member) => `  ${member}\n`).join('')}`;
    this.#classes.push(`${head.join('\n')}\nexport class ${name}${heritage} {${body}}\n`);
  }

  #field({ property, stored, type, optional, nullable }: InferredField, isOfEntity = false): string[] {
    const declaration = `${property}${optional ? '?' : '!'}: `;
    // Mongoose keeps its version there.
    if (isOfEntity && stored === '__v' && type.kind === 'scalar' && type.name === 'Number' && !nullable)
      return [`@${this.use('Version')}() ${declaration}number;`];
    const options = {
      ...(optional && { optional }),
      ...(nullable && { nullable }),
      ...(property !== stored && { name: stored }),
    };
    const rest = Object.keys(options).length === 0 ? '' : `, ${this.literal(options)}`;
    const annotation = this.#annotation(type) + (nullable && type.kind !== 'free' ? ' | null' : '');
    return [...notesOn(type), `@${this.use('Field')}(${this.#declared(type)}${rest}) ${declaration}${annotation};`];
  }

  /** Also writes the class of an embedded type, which must come before the class that holds it. */
  #declared(type: InferredType): string {
    switch (type.kind) {
      case 'scalar':
        return FROM_DRIVER.includes(type.name) ? this.use(type.name) : type.name;
      case 'free':
        return 'Object';
      case 'array':
        return `[${this.#declared(type.of)}]`;
      case 'map':
        return `${this.use('mapOf')}(${this.#declared(type.of)})`;
      case 'embedded': {
        const members = type.owner.fields.flatMap((field) => this.#field(field));
        this.#addClass([`@${this.use('Embedded')}()`], type.owner, '', members);
        return `() => ${type.owner.name}`;
      }
    }
  }

  #annotation(type: InferredType): string {
    switch (type.kind) {
      case 'scalar':
        return ANNOTATIONS[type.name] ?? type.name;
      case 'free':
        return 'unknown';
      case 'array':
        return `${this.#annotation(type.of)}[]`;
      case 'map':
        return `Map<string, ${this.#annotation(type.of)}>`;
      case 'embedded':
        return type.owner.name;
    }
  }
}

function notesOn(type: InferredType): string[] {
  const inner = innermost(type);
  return inner.kind === 'free' && inner.seen !== undefined ? [`// Seen: ${inner.seen}`] : [];
}
