import { type EntityManager, EntitySchema, MikroORM, ObjectId as OwnObjectId } from '@mikro-orm/mongodb';
import { type Document, ObjectId } from 'mongodb';
import { byKind, declare, type Declarer, setPath } from '../documents.js';
import { DATABASE, type Library, PLAIN_CONCERN, TRANSACTION_OPTIONS } from './library.js';

/** MikroORM has an older driver, which refuses this one's ObjectIds. The copy is made once for each id. */
const ids = new WeakMap<ObjectId, OwnObjectId>();

function own(id: ObjectId): OwnObjectId {
  if (!ids.has(id)) ids.set(id, new OwnObjectId(id.id));
  return ids.get(id) as OwnObjectId;
}

const inputs = new WeakMap<Document, Document>();

function withOwnIds(data: Document): Document {
  const convert = (value: unknown): unknown => {
    if (value instanceof ObjectId) return own(value);
    if (Array.isArray(value)) return value.map(convert);
    if (typeof value !== 'object' || value === null || Buffer.isBuffer(value) || value instanceof Date) return value;
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, convert(item)]));
  };
  if (!inputs.has(data)) inputs.set(data, convert(data) as Document);
  return inputs.get(data) as Document;
}

function schemaOf(options: Document): EntitySchema<Document> {
  return new EntitySchema<Document>(options as never);
}

export async function connect(uri: string): Promise<Library> {
  const embeddables: EntitySchema<Document>[] = [];
  const declarer: Declarer<Document> = {
    string: { type: 'string' },
    number: { type: 'number' },
    date: { type: 'Date' },
    objectId: { type: 'ObjectId' },
    bytes: { type: 'Buffer' },
    array: (item) => ({ ...item, array: true }),
    embedded(properties, name) {
      embeddables.push(schemaOf({ name, embeddable: true, properties }));
      return { kind: 'embedded', entity: name, object: true };
    },
  };
  const entities = byKind((kind, sample) => {
    const properties: Document = { _id: { type: 'ObjectId', primary: true }, ...declare(sample, declarer) };
    if (kind === 'linked') properties.field_fk = { kind: 'm:1', entity: 'owner', fieldName: 'field_fk' };
    return schemaOf({ name: kind, collection: kind, properties });
  });
  const orm = await MikroORM.init({
    clientUrl: uri,
    dbName: DATABASE,
    entities: [...Object.values(entities), ...embeddables],
    driverOptions: { writeConcern: PLAIN_CONCERN },
  });
  /** Each operation stands for a request, and so has a unit of work of its own. */
  const managers = new WeakMap<Document, EntityManager>();

  async function move(em: EntityManager, from: ObjectId, to: ObjectId): Promise<void> {
    const sender = await em.findOneOrFail(entities.account, { _id: own(from) });
    const receiver = await em.findOneOrFail(entities.account, { _id: own(to) });
    sender.balance--;
    receiver.balance++;
  }

  return {
    create(kind, data) {
      const em = orm.em.fork();
      em.create(entities[kind], withOwnIds(data));
      return em.flush();
    },
    async findById(kind, id) {
      const em = orm.em.fork();
      const found = await em.findOneOrFail(entities[kind], { _id: own(id) });
      managers.set(found, em);
      return found;
    },
    findOne(kind, path, value) {
      const [outer = '', inner = ''] = path.split('.');
      return orm.em.fork().findOne(entities[kind], { [outer]: { [inner]: own(value) } });
    },
    findAll: (kind, limit) => orm.em.fork().find(entities[kind], {}, { limit }),
    async findOwnerName(id) {
      const found = await orm.em
        .fork()
        .findOneOrFail(entities.linked, { field_fk: own(id) }, { populate: ['field_fk'] as never });
      return (found.field_fk as Document).name as unknown;
    },
    update(_, loaded, path, value) {
      setPath(loaded, path, value);
      return (managers.get(loaded) as EntityManager).flush();
    },
    transfers: {
      callback(from, to, onAttempt) {
        onAttempt();
        return orm.em.fork().transactional((em) => move(em, from, to), TRANSACTION_OPTIONS);
      },
      async manual(from, to, onAttempt) {
        onAttempt();
        const em = orm.em.fork();
        await em.begin(TRANSACTION_OPTIONS);
        await move(em, from, to);
        await em.commit();
      },
    },
    batches: {
      usual: (data) =>
        orm.em
          .fork()
          .transactional(
            (em) => Promise.resolve(data.map((item) => em.create(entities.small, item))),
            TRANSACTION_OPTIONS,
          ),
    },
  };
}
