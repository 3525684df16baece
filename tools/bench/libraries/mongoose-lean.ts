import mongoose from 'mongoose';
import type { Library } from './library.js';
import { connect as connectMongoose } from './mongoose.js';

/** Mongoose with `lean()`, which gives plain objects: no casts, no methods and no `save`. */
export async function connect(uri: string): Promise<Library> {
  const library = await connectMongoose(uri);
  return { ...library, findAll: (kind, limit) => mongoose.model(kind).find({}, null, { limit }).lean().exec() };
}
