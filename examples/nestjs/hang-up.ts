import type { ServerResponse } from 'node:http';
import { createParamDecorator } from '@nestjs/common';

/** Aborts when the client hangs up. The request's own `close` will not do: it comes once the body has been read. */
export const HangUp = createParamDecorator((_data, context): AbortSignal => {
  const response = context.switchToHttp().getResponse<ServerResponse>();
  const controller = new AbortController();
  if (response.destroyed) controller.abort();
  else response.once('close', () => controller.abort());
  return controller.signal;
});
