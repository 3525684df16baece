export { bridgeMongoose } from './bridge.js';
