export { clearInterval, clearTimeout, now, setImmediate, setInterval, setTimeout, sleep } from './timers.js';
