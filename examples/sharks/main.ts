import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { DB, DuplicateKeyError } from 'tacit-odm';
import { exampleServer } from '../support/server.js';
import { Researcher, Shark, Sighting } from './models.js';

const PHOTO = 'hammerhead.svg';

/** Prints a fact, once it has proved to be the expected one. */
function show<Value>(label: string, actual: Value, expected: Value): void {
  assert.deepEqual(actual, expected);
  console.log(`    ${label}: ${JSON.stringify(actual)}`);
}

function drawing(colour: string): Buffer {
  return Buffer.from(`<svg xmlns="http://www.w3.org/2000/svg"><path d="M0 9 9 0v9z" fill="${colour}"/></svg>`);
}

async function colourOf(photo: Readable): Promise<string | undefined> {
  return /fill="(\w+)"/.exec(await text(photo))?.[1];
}

async function documents(): Promise<void> {
  console.log('\nA species is unique');
  const white = await Shark.create({ species: 'Great white', lengthM: 4.5 });
  const whale = await Shark.create({ species: 'Whale shark', lengthM: 12 });
  await Shark.create({ species: 'Dwarf lanternshark', lengthM: 0.2 });
  const refusal = await Shark.create({ species: 'Great white', lengthM: 5 }).catch((error: unknown) => error);
  assert(refusal instanceof DuplicateKeyError);
  show('a second great white is refused for', refusal.fields, ['species']);

  console.log('\nResearchers, with their sightings and the sharks seen');
  const north = await Researcher.create({ name: 'North team' });
  const south = await Researcher.create({ name: 'South team' });
  await Sighting.insertMany([
    { researcherId: north._id, sharkId: white._id, place: 'Cape Cod' },
    { researcherId: south._id, sharkId: white._id, place: 'Gansbaai' },
    { researcherId: south._id, sharkId: whale._id, place: 'Ningaloo' },
  ]);
  const researchers = await Researcher.query().orderBy('name').include('sightings.shark').all();
  const seen = researchers.flatMap(({ name, sightings }) =>
    sightings.map(({ shark, place }) => `${name}: ${String(shark?.species)} at ${place}`).sort(),
  );
  show('seen', seen, [
    'North team: Great white at Cape Cod',
    'South team: Great white at Gansbaai',
    'South team: Whale shark at Ningaloo',
  ]);

  console.log('\nA cursor');
  const bySize = [];
  for await (const shark of Shark.query().orderBy('lengthM', 'desc').stream()) bySize.push(shark.species);
  show('from the longest', bySize, ['Whale shark', 'Great white', 'Dwarf lanternshark']);

  console.log('\nUpdates, by id and in bulk');
  await Shark.updateOne({ _id: white._id }, { $inc: { lengthM: 0.5 } });
  show('the great white has grown to', (await Shark.findById(white._id))?.lengthM, 5);
  await Shark.where('lengthM', '>', 1).update({ $set: { tagged: true } });
  show('sharks over a metre, now tagged', await Shark.count({ tagged: true }), 2);
}

async function files(): Promise<void> {
  const photos = DB.files('photos');

  console.log('\nA photo and its shark, in one transaction');
  const shark = await DB.transaction(async () => {
    const photoId = await photos.upload(PHOTO, drawing('grey'), { metadata: { type: 'image/svg+xml' } });
    return await Shark.create({ species: 'Great hammerhead', lengthM: 3.5, photoId });
  });
  assert(shark.photoId !== undefined);
  show("the shark's photo is", await colourOf(photos.download(shark.photoId)), 'grey');

  console.log('\nA second revision, from a stream that a retry could open again');
  await DB.transaction(async () => {
    const photoId = await photos.upload(PHOTO, () => Readable.from([drawing('blue')]));
    await Shark.updateOne({ _id: shark._id }, { $set: { photoId } });
  });
  show('the newest is', await colourOf(photos.download(PHOTO)), 'blue');
  show('revision 0 is still', await colourOf(photos.download(PHOTO, { revision: 0 })), 'grey');

  console.log('\nA rollback: the photo is uploaded, then its shark turns out to be a duplicate');
  const duplicate = DB.transaction(async () => {
    const photoId = await photos.upload(PHOTO, drawing('red'));
    show('inside the transaction, the newest is', await colourOf(photos.download(PHOTO)), 'red');
    await Shark.create({ species: 'Great hammerhead', lengthM: 4, photoId });
  });
  await assert.rejects(duplicate, DuplicateKeyError);
  show('after the rollback, the newest is', await colourOf(photos.download(PHOTO)), 'blue');
  show('revisions', (await photos.find(PHOTO)).length, 2);
  show('chunks', await DB.collection('photos.chunks').countDocuments(), 2);
}

async function clear(): Promise<void> {
  await Promise.all([Shark.deleteMany({}), Researcher.deleteMany({}), Sighting.deleteMany({})]);
  const photos = DB.files('photos');
  for (const { _id } of await photos.find()) await photos.delete(_id);
}

const server = await exampleServer();
try {
  await DB.connect(server.uri, {
    database: 'tacit_example_sharks',
    models: [Shark, Researcher, Sighting],
    strictUpdates: true,
  });
  await clear();
  await documents();
  await files();
} finally {
  await DB.close();
  await server.stop();
}
