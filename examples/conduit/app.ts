import express, { type Express } from 'express';
import { articles } from './articles.js';
import { sendError } from './http.js';
import { users } from './users.js';

/** The RealWorld API, on the models of the connected `DB`. */
export function createApp(): Express {
  return express().use(express.json()).use('/api', users, articles).use(sendError);
}
