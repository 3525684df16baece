import type { FactoryProvider, ModuleMetadata } from '@nestjs/common';
import type { MongoClient } from 'mongodb';
import type { AnyMongoClient, ConnectOptions } from '../database/index.js';

/** Where to connect, and the options of `connect`. */
export interface TacitModuleOptions extends ConnectOptions {
  /** Default: `MONGODB_URI`. */
  uri?: string;
  /** A client to borrow, in place of `uri`. It is left open at shutdown. */
  client?: MongoClient;
  /** How long transactions that outlast the requests get at shutdown, before they are rolled back. Default: 3,000. */
  closeTimeoutMS?: number;
}

/** How to make the options from other providers. */
export interface TacitModuleAsyncOptions {
  /** The modules that export what `inject` names. */
  imports?: ModuleMetadata['imports'];
  /** The providers that `useFactory` is called with. */
  inject?: FactoryProvider['inject'];
  useFactory: (...providers: never[]) => TacitModuleOptions | Promise<TacitModuleOptions>;
}

/** `TacitModuleOptions`, where `client` may come from any copy of the driver. */
export interface RootOptions extends Omit<TacitModuleOptions, 'client'> {
  /** A client to borrow, in place of `uri`. It is left open at shutdown. */
  client?: AnyMongoClient;
}

/** `TacitModuleAsyncOptions`, where `client` may come from any copy of the driver. */
export interface RootAsyncOptions extends Omit<TacitModuleAsyncOptions, 'useFactory'> {
  useFactory: (...providers: never[]) => RootOptions | Promise<RootOptions>;
}
