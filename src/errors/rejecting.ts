/** Turns what `work` throws into a rejection, for a function that must hand a promise back as it is, so is not `async`. */
export function rejecting<Result>(work: () => Promise<Result>): Promise<Result> {
  try {
    return work();
  } catch (error) {
    return Promise.reject(error);
  }
}
