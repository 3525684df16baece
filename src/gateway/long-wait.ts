import { clearTimeout, now, setTimeout } from '../runtime/index.js';
import { warn } from '../transaction/index.js';

const FIRST_NOTICE_MS = 5_000;
const NEXT_NOTICE_MS = 30_000;

/** Gives the result of `work`. If that takes long, process warnings say what is awaited, and what may be the cause. */
export async function explainWait<Result>(work: Promise<Result>, what: () => string): Promise<Result> {
  const start = now();
  const notice = (): void => {
    warn(`Tacit has waited ${Math.round((now() - start) / 1000)} s for ${what()}`, 'LONG_WAIT');
    timer = setTimeout(notice, NEXT_NOTICE_MS).unref();
  };
  let timer = setTimeout(notice, FIRST_NOTICE_MS).unref();
  try {
    return await work;
  } finally {
    clearTimeout(timer);
  }
}
