import { runScenario } from './scenario.js';

runScenario().catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
