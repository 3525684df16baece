import { encodePlainData, type PlainDataUse } from '../plain-data/index.js';

export { decodePlainData as decodePayload } from '../plain-data/index.js';

const PAYLOAD: PlainDataUse = {
  name: 'payload',
  harm: 'the handler would not get what was published',
  remedyForSize: 'Store the data elsewhere, as with db.files(), and publish its id.',
};

/** A copy of `payload` in its stored form. Throws unless `decodePayload` would give it back. */
export function encodePayload(payload: unknown): unknown {
  return encodePlainData(payload, PAYLOAD);
}
