import { createHash } from 'node:crypto';
import { BSON, type Document } from 'mongodb';

/** A document as text that is safe in a URL: BSON in base64url, a dot, and a checksum. The checksum has no secret. */
export class TokenCodec {
  readonly #checksumLength: number;

  /** Users store tokens, so the length can never change for one kind of token. */
  constructor(checksumLength: number) {
    this.#checksumLength = checksumLength;
  }

  digest(text: string): string {
    return createHash('sha256').update(text).digest('base64url').slice(0, this.#checksumLength);
  }

  encode(document: Document, options?: BSON.SerializeOptions): string {
    const body = Buffer.from(BSON.serialize(document, options)).toString('base64url');
    return `${body}.${this.digest(body)}`;
  }

  /** Undefined if the token is damaged. */
  decode(token: string): Document | undefined {
    const [body = ''] = token.split('.', 1);
    if (token !== `${body}.${this.digest(body)}`) return undefined;
    try {
      return BSON.deserialize(Buffer.from(body, 'base64url'));
    } catch {
      return undefined;
    }
  }
}
