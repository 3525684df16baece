export { lock } from './lock.js';
