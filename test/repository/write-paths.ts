import type { Repository } from 'tacit-odm';

type Write = (repository: Repository<any>, values: any) => Promise<unknown>;

/** Every way to store `values`. Each starts from a collection that holds no document, and leaves one. */
export const WRITE_PATHS = Object.entries<Write>({
  create: (repository, values) => repository.create(values),
  insertMany: (repository, values) => repository.insertMany([values]),
  findOrCreate: (repository, values) => repository.findOrCreate({ _id: 'a'.repeat(24) }, values),
  'save of a new instance': (repository, values) => repository.save(Object.assign(repository.fromJSON({}), values)),
  'save of a loaded instance': onExisting(async (repository, values) =>
    repository.save(Object.assign(await repository.findOne(), values)),
  ),
  saveAll: onExisting(async (repository, values) =>
    repository.saveAll([Object.assign(await repository.findOne(), values)]),
  ),
  updateOne: onExisting((repository, values) => repository.updateOne({}, values)),
  updateMany: onExisting((repository, values) => repository.updateMany({}, { $set: values })),
  "the builder's update": onExisting((repository, values) => repository.query().update(values)),
  findOneAndUpdate: onExisting((repository, values) => repository.findOneAndUpdate({}, values)),
  'an upserting update': (repository, values) => repository.updateOne({}, { $setOnInsert: values }, { upsert: true }),
  replaceOne: onExisting((repository, values) => repository.replaceOne({}, values)),
  findOneAndReplace: onExisting((repository, values) => repository.findOneAndReplace({}, values)),
  'an upserting replace': (repository, values) => repository.replaceOne({}, values, { upsert: true }),
  'a bulk insert': (repository, document) => repository.bulkWrite([{ insertOne: { document } }]),
  'a bulk update': onExisting((repository, update) => repository.bulkWrite([{ updateOne: { filter: {}, update } }])),
  'a bulk replace': onExisting((repository, replacement) =>
    repository.bulkWrite([{ replaceOne: { filter: {}, replacement } }]),
  ),
});

function onExisting(write: Write): Write {
  return async (repository, values) => {
    await repository.create({});
    return write(repository, values);
  };
}
