export {
  clearInterval,
  clearTimeout,
  nextTick,
  nextTurn,
  now,
  queueMicrotask,
  setImmediate,
  setInterval,
  setTimeout,
  sleep,
  wallClock,
} from './timers.js';
