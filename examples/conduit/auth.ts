import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Request } from 'express';
import { HttpError } from './http.js';
import { User } from './models.js';

const secret = process.env.TOKEN_SECRET ?? randomBytes(32);

function signatureOf(id: string): Buffer {
  return createHmac('sha256', secret).update(id).digest();
}

/** The user's id, signed. A real service would let its tokens expire too. */
export function tokenOf({ _id }: User): string {
  return `${_id.toHexString()}.${signatureOf(_id.toHexString()).toString('hex')}`;
}

/** The user who sent the request, or null if it has no token. */
export async function viewerOf({ headers }: Pick<Request, 'headers'>): Promise<User | null> {
  if (headers.authorization === undefined) return null;
  const [, id, signature] = /^Token ([0-9a-f]{24})\.([0-9a-f]{64})$/.exec(headers.authorization) ?? [];
  const isSigned = id && signature && timingSafeEqual(signatureOf(id), Buffer.from(signature, 'hex'));
  const user = isSigned ? await User.findById(id) : null;
  if (user === null) throw new HttpError(401, 'The token is not valid.');
  return user;
}

export async function userOf(request: Pick<Request, 'headers'>): Promise<User> {
  const user = await viewerOf(request);
  if (user === null) throw new HttpError(401, 'Sign in first.');
  return user;
}

export function assertAuthor(user: User, { authorId }: { authorId: User['_id'] }): void {
  if (!authorId.equals(user._id)) throw new HttpError(403, 'Only the author may do that.');
}
