import { type Document, MongoClient, MongoServerError } from 'mongodb';
import { SpecFailure } from './failure.js';
import type { CollectionData, Requirement } from './format.js';
import { matchExactly } from './match.js';

interface Facts {
  readonly version: string;
  readonly topology: string;
  readonly parameters: Document;
}

const MAJORITY = { writeConcern: { w: 'majority' } } as const;
const INTERRUPTED = 11601;

function compareVersions(left: string, right: string): number {
  const [a, b] = [left, right].map((text) => text.split('.').map((part) => parseInt(part, 10)));
  return [0, 1, 2].map((index) => (a?.[index] ?? 0) - (b?.[index] ?? 0)).find((order) => order !== 0) ?? 0;
}

function isSame(expected: unknown, actual: unknown): boolean {
  try {
    matchExactly(expected, actual, '');
    return true;
  } catch (error) {
    if (error instanceof SpecFailure) return false;
    throw error;
  }
}

/** The server, as the runner sees it through a bare client: to set tests up, to check their data and to clean up. */
export class Deployment {
  readonly uri: string;
  readonly client: MongoClient;
  readonly #facts: Facts;

  private constructor(uri: string, client: MongoClient, facts: Facts) {
    this.uri = uri;
    this.client = client;
    this.#facts = facts;
  }

  static async connect(uri: string): Promise<Deployment> {
    const client = new MongoClient(uri, { readPreference: 'primary', readConcernLevel: 'local' });
    try {
      const admin = client.db('admin');
      const hello = await admin.command({ hello: 1 });
      const { version } = await admin.command({ buildInfo: 1 });
      const parameters = await admin.command({ getParameter: '*' }).catch(() => ({}));
      const direct = hello.msg === 'isdbgrid' ? 'sharded' : hello.setName === undefined ? 'single' : 'replicaset';
      const topology = client.options.loadBalanced ? 'load-balanced' : direct;
      return new Deployment(uri, client, { version: version as string, topology, parameters });
    } catch (error) {
      await client.close();
      throw error;
    }
  }

  /** Why the server meets none of `requirements`, if it meets none. */
  unmet(requirements: readonly Requirement[] | undefined): string | undefined {
    const lacks = requirements?.map((requirement) => this.#lacks(requirement));
    if (lacks === undefined || lacks.some((needs) => needs.length === 0)) return undefined;
    return `needs ${lacks.map((needs) => needs.join(' and ')).join(', or ')}`;
  }

  async load({ databaseName, collectionName, createOptions, documents }: CollectionData): Promise<void> {
    const db = this.client.db(databaseName, MAJORITY);
    await db.dropCollection(collectionName);
    if (createOptions !== undefined || documents.length === 0) await db.createCollection(collectionName, createOptions);
    // Copies, since the driver gives an `_id` to those that have none.
    if (documents.length > 0) await db.collection(collectionName).insertMany(documents.map((one) => ({ ...one })));
  }

  async matchData({ databaseName, collectionName, documents }: CollectionData): Promise<void> {
    const stored = this.client.db(databaseName).collection(collectionName).find().sort({ _id: 1 });
    matchExactly(documents, await stored.toArray(), `outcome of ${databaseName}.${collectionName}`);
  }

  async disableFailPoint(name: string): Promise<void> {
    await this.client.db('admin').command({ configureFailPoint: name, mode: 'off' });
  }

  /** A transaction whose commit or abort met a fail point would hold its locks for a minute. */
  async killSessions(ids: readonly unknown[]): Promise<void> {
    // An empty list would mean every session of the user.
    if (ids.length === 0) return;
    try {
      await this.client.db('admin').command({ killSessions: ids });
    } catch (error) {
      if (!(error instanceof MongoServerError) || error.code !== INTERRUPTED) throw error;
    }
  }

  #lacks(requirement: Requirement): string[] {
    const { minServerVersion: min, maxServerVersion: max, topologies, auth, authMechanism } = requirement;
    const { version, topology, parameters } = this.#facts;
    const needs: string[] = [];
    if (min !== undefined && compareVersions(version, min) < 0) needs.push(`MongoDB ${min} or later`);
    if (max !== undefined && compareVersions(version, max) > 0) needs.push(`MongoDB ${max} or earlier`);
    if (topologies?.every((name) => name.replace('sharded-replicaset', 'sharded') !== topology)) {
      needs.push(`a ${topologies.join(' or ')} topology`);
    }
    if (requirement.serverless === 'require') needs.push('Atlas Serverless');
    if (requirement.csfle) needs.push('client-side encryption');
    if (auth !== undefined && auth !== (this.client.options.credentials !== undefined)) {
      needs.push(auth ? 'authentication' : 'no authentication');
    }
    const mechanisms = (parameters.authenticationMechanisms ?? []) as string[];
    if (authMechanism !== undefined && !mechanisms.includes(authMechanism.toUpperCase())) needs.push(authMechanism);
    for (const [name, value] of Object.entries(requirement.serverParameters ?? {})) {
      if (!isSame(value, parameters[name])) needs.push(`another value of the server parameter ${name}`);
    }
    return needs;
  }
}
