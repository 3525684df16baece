export { enableTracing, type TracingOptions } from './enable-tracing.js';
