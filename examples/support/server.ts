import { startServer, type Server } from 'tacit-odm/testing';

/** The server at `MONGODB_URI` if that is set, else a local replica set that is removed afterwards. */
export async function exampleServer(): Promise<Pick<Server, 'uri' | 'stop'>> {
  const uri = process.env.MONGODB_URI;
  return uri ? { uri, stop: () => Promise.resolve() } : await startServer();
}
