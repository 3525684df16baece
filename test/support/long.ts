/** Set by `.ci/run`, which has the time for more generated cases than `npm test`. */
export const IS_LONG = process.env.LONG_TESTS === '1';
