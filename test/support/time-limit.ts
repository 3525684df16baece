/**
 * For a scenario that must reach some point before a real time limit strikes. The scenario gives false if the machine
 * was too slow to get there, and then runs again with a longer limit. A failed assertion is never tried again.
 */
export async function withEnoughTime(firstMS: number, scenario: (limitMS: number) => Promise<boolean>) {
  for (const limitMS of [firstMS, firstMS * 4, firstMS * 16]) if (await scenario(limitMS)) return;
  throw new Error(`The scenario did not reach its starting point in ${firstMS * 16} ms.`);
}
