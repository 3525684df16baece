import { now } from '../runtime/index.js';
import { tell } from './terminal.js';

const WIDTH = 24;
const TERMINAL_INTERVAL_MS = 100;
/** A log keeps every line. */
const LOG_INTERVAL_MS = 5_000;

/** A progress bar on stderr. A terminal gets one line that is redrawn. */
export class Progress {
  readonly #label: string;
  readonly #estimate: number;
  readonly #isTerminal = process.stderr.isTTY;
  #done = 0;
  #drawnAt = now();

  constructor(label: string, estimate: number) {
    this.#label = label;
    this.#estimate = estimate;
  }

  advance(): void {
    this.#done++;
    if (now() - this.#drawnAt < (this.#isTerminal ? TERMINAL_INTERVAL_MS : LOG_INTERVAL_MS)) return;
    this.#drawnAt = now();
    const line = this.#line(Math.max(this.#estimate, this.#done));
    if (this.#isTerminal) process.stderr.write(`\r${line.slice(0, (process.stderr.columns || Infinity) - 1)}`);
    else tell(line);
  }

  finish(): void {
    tell(`${this.#isTerminal ? '\r\x1b[K' : ''}${this.#line(this.#done)}`);
  }

  #line(total: number): string {
    const share = total === 0 ? 1 : this.#done / total;
    const bar = '#'.repeat(Math.floor(share * WIDTH)).padEnd(WIDTH, '-');
    return `[${bar}] ${String(Math.floor(share * 100)).padStart(3)}% ${this.#done}/${total} ${this.#label}`;
  }
}
