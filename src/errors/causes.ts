/** The first error that passes `test`, of `error` and all that it wraps through `cause` and `errors`. */
export function findCause(error: unknown, test: (candidate: object) => boolean): object | undefined {
  const found = new Set([error]);
  for (const candidate of found) {
    if (typeof candidate !== 'object' || candidate === null) continue;
    if (test(candidate)) return candidate;
    const { cause, errors } = candidate as { cause?: unknown; errors?: unknown };
    found.add(cause);
    if (Array.isArray(errors)) for (const inner of errors) found.add(inner);
  }
  return undefined;
}

export function messageOf(error: unknown): string {
  const message = (error as { message?: unknown } | null | undefined)?.message;
  return typeof message === 'string' ? message : String(error);
}
