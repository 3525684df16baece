import type { Attributes } from '@opentelemetry/api';
import type { MongoServerError } from 'mongodb';
import { findCause, isServerError, OutboxError, TacitError } from '../errors/index.js';
import type { CommandEvent, DeliveryEvent, PublishEvent } from '../tracing/index.js';

const HOST_AND_PORT = /^\[?(.+?)\]?:(\d+)$/;

export function commandName({ operation, collection, database }: CommandEvent): string {
  return `${operation} ${collection ?? database}`;
}

export function commandAttributes({ operation, database, collection, address, batchSize }: CommandEvent): Attributes {
  const [, host = address, port] = HOST_AND_PORT.exec(address ?? '') ?? [];
  return {
    'db.system.name': 'mongodb',
    'db.namespace': database,
    'db.operation.name': operation,
    ...(collection !== undefined && { 'db.collection.name': collection }),
    ...(batchSize > 1 && { 'db.operation.batch.size': batchSize }),
    ...(host !== undefined && { 'server.address': host }),
    ...(port !== undefined && { 'server.port': Number(port) }),
  };
}

export function messageAttributes(
  operation: 'send' | 'process',
  { topic, database }: PublishEvent | DeliveryEvent,
): Attributes {
  return {
    'messaging.system': 'tacit',
    'messaging.operation.name': operation,
    'messaging.operation.type': operation,
    'messaging.destination.name': topic,
    'db.namespace': database,
  };
}

/** The server's error code, if the server is behind `error`. */
export function statusCode(error: unknown): string | undefined {
  const found = findCause(error, (cause) => isServerError(cause) && typeof cause.code === 'number');
  return found && String((found as MongoServerError).code);
}

/** A name for the kind of error that holds nothing of its message. */
export function errorType(error: unknown): string {
  if (error instanceof OutboxError) return error.reason;
  if (error instanceof TacitError) return error.code;
  if (isServerError(error) && typeof error.code === 'number') return String(error.code);
  if (error instanceof DOMException) return error.name;
  const isError = typeof (error as Partial<Error> | null)?.stack === 'string';
  return (isError && (error as Error).constructor.name) || '_OTHER';
}

/** The server's name for the error, such as `WriteConflict`, else Tacit's. */
export function errorSummary(error: unknown): string {
  return (isServerError(error) && error.codeName) || errorType(error);
}
