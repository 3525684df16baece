import { ReadConcern, ReadPreference, type ReadPreferenceMode } from 'mongodb';
import { z } from 'zod';
import { fail } from './failure.js';
import { type Fields, isDocument } from './values.js';

// The parts of the unified test format that the runner knows. Every object is strict, so nothing is ignored in silence.

export function parse<Schema extends z.ZodType>(schema: Schema, value: unknown, what: string): z.output<Schema> {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const problems = result.error.issues.map(({ path, message }) => [...path.map(String), message].join(': '));
  return fail(`unsupported ${what}: ${problems.join('; ')}`);
}

export const document = z.custom<Fields>(isDocument, 'expected a document');
export const documents = z.array(document);
export const anyValue = z.custom<unknown>((value) => value !== undefined, 'expected a value');
const names = z.array(z.string());
const version = z.string().regex(/^\d+(\.\d+){1,2}$/);

const readPreference = z
  .strictObject({
    mode: z.string().regex(/^((primary|secondary)(Preferred)?|nearest)$/i),
    tagSets: z.array(z.record(z.string(), z.string())).optional(),
    maxStalenessSeconds: z.number().optional(),
  })
  .transform(({ mode, tagSets, maxStalenessSeconds }) => {
    const name = mode.replace(/^./, (first) => first.toLowerCase()) as ReadPreferenceMode;
    return new ReadPreference(name, tagSets, { maxStalenessSeconds });
  });

export const concerns = z
  .strictObject({
    readConcern: z
      .strictObject({ level: z.enum(['local', 'majority', 'snapshot', 'linearizable', 'available']) })
      .transform(({ level }) => new ReadConcern(level)),
    readPreference,
    writeConcern: z
      .strictObject({ w: z.union([z.number(), z.string()]), journal: z.boolean(), wtimeoutMS: z.number() })
      .partial()
      .transform((concern) => concern as Omit<typeof concern, 'w'> & { w?: number | 'majority' }),
  })
  .partial();
export type Concerns = z.output<typeof concerns>;

export const transactionOptions = concerns.extend({ maxCommitTimeMS: z.number().optional() });

export const requirements = z
  .array(
    z
      .strictObject({
        minServerVersion: version,
        maxServerVersion: version,
        topologies: z.array(z.enum(['single', 'replicaset', 'sharded', 'sharded-replicaset', 'load-balanced'])),
        serverless: z.enum(['require', 'forbid', 'allow']),
        serverParameters: document,
        auth: z.boolean(),
        authMechanism: z.string(),
        csfle: z.union([z.boolean(), document]),
      })
      .partial(),
  )
  .min(1)
  .optional();
export type Requirement = NonNullable<z.output<typeof requirements>>[number];

const collectionData = z.strictObject({ collectionName: z.string(), databaseName: z.string(), documents });
const initialData = collectionData.extend({ createOptions: document.optional() });
export type CollectionData = z.output<typeof initialData>;

const expectedError = z
  .strictObject({
    isError: z.literal(true),
    isClientError: z.boolean(),
    isTimeoutError: z.boolean(),
    errorContains: z.string(),
    errorCode: z.number(),
    errorCodeName: z.string(),
    errorLabelsContain: names,
    errorLabelsOmit: names,
    errorResponse: document,
    expectResult: z.unknown(),
  })
  .partial();
export type ExpectedError = z.output<typeof expectedError>;

export const operation = z
  .strictObject({
    name: z.string(),
    object: z.string(),
    arguments: document.default({}),
    expectResult: z.unknown().optional(),
    expectError: expectedError.optional(),
    saveResultAsEntity: z.string().optional(),
    ignoreResultAndError: z.boolean().optional(),
  })
  .refine(({ expectResult, saveResultAsEntity, expectError, ignoreResultAndError }) => {
    const usesResult = expectResult !== undefined || saveResultAsEntity !== undefined;
    return [usesResult, expectError, ignoreResultAndError].filter(Boolean).length <= 1;
  }, 'a result, an error and ignoreResultAndError exclude each other');
export type Operation = z.output<typeof operation>;

const expectedEvents = z.strictObject({
  client: z.string(),
  eventType: z.enum(['command', 'cmap']).default('command'),
  events: z.array(z.record(z.string(), document)),
  ignoreExtraEvents: z.boolean().default(false),
});
export type ExpectedEvents = z.output<typeof expectedEvents>;

export const test = z.strictObject({
  description: z.string(),
  runOnRequirements: requirements,
  skipReason: z.string().optional(),
  operations: z.array(operation),
  expectEvents: z.array(expectedEvents).default([]),
  outcome: z.array(collectionData).default([]),
});
export type Test = z.output<typeof test>;

const NEWEST_MINOR_VERSION = 28;

/** Its tests are parsed one by one, so that a fault in one does not hide the others. */
export const file = z.strictObject({
  description: z.string(),
  schemaVersion: version.refine(
    (text) => text.startsWith('1.') && Number(text.split('.')[1]) <= NEWEST_MINOR_VERSION,
    `the runner reads 1.0 to 1.${NEWEST_MINOR_VERSION}`,
  ),
  runOnRequirements: requirements,
  createEntities: documents.default([]),
  initialData: z.array(initialData).default([]),
  tests: documents.min(1),
  _yamlAnchors: z.unknown().optional(),
});
export type TestFile = z.output<typeof file>;
