export { startServer, type Server, type ServerOptions } from './server/start-server.js';
