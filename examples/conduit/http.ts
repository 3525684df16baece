import type { ErrorRequestHandler, Request } from 'express';
import { DuplicateKeyError, type ErrorCode, TacitError, ValidationError } from 'tacit-odm';

export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** What a body such as `{ "user": { … } }` holds under `key`. It may be anything: `fill` judges it. */
export function unwrap({ body }: Pick<Request<unknown, unknown, unknown>, 'body'>, key: string): unknown {
  return typeof body === 'object' && body !== null ? Reflect.get(body, key) : undefined;
}

const STATUS: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: 422,
  INVALID_FILTER: 422,
  NOT_FOUND: 404,
  // The article was deleted between the lookup and the write.
  REFERENCE_VIOLATION: 404,
  STALE_DOCUMENT: 409,
};

function statusOf(error: Error): number | undefined {
  if (error instanceof TacitError) return STATUS[error.code];
  // Express marks a body or a URL that it cannot read in the same way.
  return 'status' in error && typeof error.status === 'number' && error.status < 500 ? error.status : undefined;
}

export const sendError: ErrorRequestHandler = (error: unknown, _request, response, next) => {
  const send = (status: number, body: string[]): void => void response.status(status).json({ errors: { body } });
  if (error instanceof ValidationError) {
    return send(
      422,
      error.issues.map(({ path, message }) => `${path || 'the body'} ${message}`),
    );
  }
  if (error instanceof DuplicateKeyError) return send(422, [`${error.fields.join(' and ')} is taken`]);
  const status = error instanceof Error ? statusOf(error) : undefined;
  if (error instanceof Error && status !== undefined) send(status, [error.message]);
  else next(error);
};
