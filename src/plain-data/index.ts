export { decodePlainData, encodePlainData, type PlainDataUse } from './plain-data.js';
