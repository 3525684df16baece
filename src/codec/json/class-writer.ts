import type { ClassSchema, FieldType } from '../../schema/index.js';
import { compile } from '../generated/compile.js';
import type { Doc } from '../values.js';
import { countsOf } from './counts.js';
import { Decorations } from './decorators.js';
import { Serializer, type ToJSONOptions, typeKeyOf } from './serializer.js';

export type ValueWriter = (
  value: unknown,
  type: FieldType | undefined,
  options: ToJSONOptions,
  depth: number,
) => unknown;

/** A property that JSON may show. A decorated one has the `name` under which class-transformer gives its value. */
interface Member {
  readonly property: string;
  readonly type: FieldType | undefined;
  readonly name: string | undefined;
}

type MembersWriter = (instance: Doc, decorated: Doc, options: ToJSONOptions, depth: number) => Doc;

const quote = JSON.stringify;

function step({ property, type, name }: Member, position: number): string {
  const read = `value = instance[${quote(property)}];`;
  if (name !== undefined) {
    return `${read} if (value !== undefined && ${quote(name)} in decorated) json[${quote(name)}] = decorated[${quote(name)}];`;
  }
  const isJson = "typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean'";
  return `${read}
    if (${type?.kind === 'custom' ? 'false' : isJson}) json[${quote(property)}] = value;
    else if (value !== undefined) {
      value = write(typeof value === 'function' ? value.call(instance) : value,
        typeof value === 'function' ? undefined : types[${position}], options, depth + 1);
      if (value !== undefined) json[${quote(property)}] = value;
    }`;
}

function membersWriterOf(members: readonly Member[], write: ValueWriter): MembersWriter {
  // A constructor of its own makes V8 leave room in each plain object for all the class's properties.
  const source = `(() => {
    function Json() {}
    Json.prototype = Object.prototype;
    return (instance, decorated, options, depth) => {
      const json = new Json();
      let value;
      ${members.map(step).join('\n')}
      return json;
    };
  })()`;
  const compiled = compile(source, { write, types: members.map(({ type }) => type) }) as MembersWriter | undefined;
  return (
    compiled ??
    ((instance, decorated, options, depth) => {
      const json: Doc = {};
      for (const { property, type, name } of members) {
        let value = instance[property];
        if (value === undefined) continue;
        if (name !== undefined) value = decorated[name];
        else if (typeof value === 'function') value = write(value.call(instance), undefined, options, depth + 1);
        else value = write(value, type, options, depth + 1);
        if (value !== undefined) json[name ?? property] = value;
      }
      return json;
    })
  );
}

const NOTHING: Doc = Object.freeze({});

/** Writes the JSON of one class's instances. class-transformer does the work for the properties that it decorates. */
export class ClassWriter {
  readonly decorations: Decorations;
  /** Undefined if the decorated properties cannot be told apart from the rest. */
  readonly #members: MembersWriter | undefined;
  readonly #decorated: ReadonlySet<string>;
  readonly #typeKey: Doc | undefined;

  constructor(schema: ClassSchema, write: ValueWriter) {
    const decorations = (this.decorations = new Decorations(schema.target));
    const decorated = (this.#decorated = new Set(decorations.shown()));
    const typeKey = typeKeyOf(schema);
    this.#typeKey = Object.keys(typeKey).length > 0 ? typeKey : undefined;

    const fields = schema.fields.filter(({ hidden }) => !hidden);
    const relations = [...schema.relations.keys()].map((property) => ({ property, type: undefined }));
    // Through an object, which puts a name such as "7" first.
    const members = Object.values(Object.fromEntries([...fields, ...relations].map((one) => [one.property, one])))
      .filter(({ property }) => decorated.has(property) || !decorations.properties.has(property))
      .map(({ property, type }) => ({
        property,
        type,
        name: decorated.has(property) ? decorations.nameOf(property) : undefined,
      }));
    const keys = [
      ...members.flatMap(({ property, name }) => (name === undefined ? property : [])),
      ...[...decorated].map((property) => decorations.nameOf(property)),
      ...Object.keys(typeKey),
    ];
    const isSeparable =
      !decorations.isWhole &&
      new Set(keys).size === keys.length &&
      !keys.some((key) => key in Object.prototype) &&
      !Object.keys(typeKey).some((key) => decorations.properties.has(key));
    this.#members = isSeparable ? membersWriterOf(members, write) : undefined;
  }

  write(instance: object, options: ToJSONOptions, depth: number): Doc {
    if (this.#members === undefined || countsOf(instance) !== undefined) {
      return new Serializer(options).instance(instance, depth);
    }
    const decorated =
      this.#decorated.size === 0 ? NOTHING : new Serializer(options).instance(instance, depth, this.#decorated);
    const json = this.#members(instance as Doc, decorated, options, depth);
    // What is left of the decorated properties, such as exposed getters, comes last.
    return this.#typeKey === undefined && decorated === NOTHING ? json : Object.assign(json, this.#typeKey, decorated);
  }
}
