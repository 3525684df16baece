import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { afterAll, beforeAll, beforeEach, expect, it } from 'vitest';
import { createApp } from '../../examples/conduit/app.js';
import { tokenOf } from '../../examples/conduit/auth.js';
import { models, User } from '../../examples/conduit/models.js';
import { useDatabase } from '../support/harness.js';

const db = useDatabase({ models, strictUpdates: true });
const http = createApp().listen(0, '127.0.0.1');
let tokens: string[];

beforeAll(async () => void (http.listening || (await once(http, 'listening'))));
afterAll(async () => void (await once(http.close(), 'close')));

// bulkWrite runs no hook, which spares the tests 30 hashes.
beforeEach(async () => {
  const users = Array.from({ length: 30 }, (_, n) => ({ email: `u${n}@x`, username: `u${n}`, password: 'not a hash' }));
  await User.bulkWrite(users.map((document) => ({ insertOne: { document } })));
  tokens = (await User.query().orderBy('_id').all()).map(tokenOf);
});

async function call(method: string, path: string, body?: unknown, token: string | null = tokens[0]!) {
  const response = await fetch(`http://127.0.0.1:${(http.address() as AddressInfo).port}/api${path}`, {
    method,
    headers: { 'content-type': 'application/json', ...(token && { authorization: `Token ${token}` }) },
    body: typeof body === 'string' ? body : JSON.stringify(body),
  });
  const text = await response.text();
  return { status: response.status, text, ...(text.startsWith('{') ? JSON.parse(text) : {}) };
}

const article = { title: 'A title', description: '', body: 'Words' };
const publish = async (token = tokens[0], tagList: string[] = []) =>
  `/articles/${(await call('POST', '/articles', { article: { ...article, tagList } }, token)).article.slug}`;
const everyone = <T>(work: (token: string, index: number) => Promise<T>) => Promise.all(tokens.map(work));
const statuses = (replies: { status: number }[]) => [...new Set(replies.map(({ status }) => status))].sort();

it('registers, signs in and changes a password, which it stores only hashed', async () => {
  const user = { email: ' Ann@Example.com', username: 'ann', password: 'first secret' };
  const { token, email } = (await call('POST', '/users', { user }, null)).user;
  expect(email).toBe('ann@example.com');
  expect((await call('POST', '/users', { user: { ...user, username: 'other' } })).errors.body).toEqual([
    'email is taken',
  ]);
  await call('PUT', '/user', { user: { password: 'second secret' } }, token);
  await call('PUT', '/user', { user: { bio: 'Hello' } }, token);
  const signIn = (password: string) => call('POST', '/users/login', { user: { ...user, password } });
  expect([(await signIn('first secret')).status, (await signIn('second secret')).status]).toEqual([401, 200]);
  expect(JSON.stringify(await db.stored('users'))).not.toContain('secret');
});

it('answers bad input with a client error, and stores none of it', async () => {
  const at = await publish();
  const before = await Promise.all(['users', 'articles', 'comments'].map((name) => db.stored(name)));
  const user = { email: 'new@x', username: 'new', password: 'long enough' };
  const routes = [
    ['POST', '/users', 'user', user],
    ['PUT', '/user', 'user', user],
    ['POST', '/users/login', 'user', { email: 'new@x', password: 'long enough' }],
    ['POST', '/articles', 'article', { ...article, tagList: ['a'] }],
    ['PUT', at, 'article', { ...article, tagList: ['a'] }],
    ['POST', `${at}/comments`, 'comment', { body: 'Words' }],
  ] as const;
  const requests = routes.flatMap(([method, path, key, valid]) => {
    const spoilt = Object.keys(valid).flatMap((field) =>
      [null, { $ne: null }, [[1]]].map((bad) => ({ ...valid, [field]: bad })),
    );
    const bodies = [undefined, '{', [], {}, ...[null, 'text', [], ...spoilt].map((value) => ({ [key]: value }))];
    if (method === 'POST') bodies.push({ [key]: {} });
    return bodies.map((body) => [method, path, body] as const);
  });
  const paths = [
    '?limit=0',
    '?limit=x',
    '?offset=-1',
    '?limit=1&limit=2',
    '?offset=1e99',
    '/%E0%A4%A',
    '/%00',
    '/none',
  ];
  const replies = await Promise.all([
    ...requests.map(([method, path, body]) => call(method, path, body)),
    ...paths.map((path) => call('GET', `/articles${path}`)),
    ...['nope', 'f'.repeat(24)].map((id) => call('DELETE', `${at}/comments/${id}`)),
    ...[null, 'forged', `${tokens[0]!.slice(0, 25)}${'0'.repeat(64)}`, tokens[1]].map((token) =>
      call('DELETE', at, undefined, token),
    ),
    call('POST', '/profiles/nobody/follow'),
    call('POST', '/articles', { article: { ...article, body: 'x'.repeat(200_000) } }),
  ]);
  expect(replies.filter(({ status, errors }) => status < 400 || status >= 500 || !errors)).toEqual([]);
  expect(await Promise.all(['users', 'articles', 'comments'].map((name) => db.stored(name)))).toEqual(before);
  expect((await call('POST', '/articles', { article: { description: '', body: 'Words' } })).errors.body).toEqual([
    'title is required',
  ]);
});

it('counts 30 concurrent favourites exactly, however often each is sent', async () => {
  const at = await publish();
  const [{ updatedAt }] = (await db.stored('articles')) as any[];
  const twice = async (method: string, token: string) =>
    statuses(await Promise.all([1, 2].map(() => call(method, `${at}/favorite`, undefined, token))));
  expect(new Set((await everyone((token) => twice('POST', token))).flat())).toEqual(new Set([200]));
  expect(await db.stored('articles')).toMatchObject([{ favoritesCount: 30, updatedAt }]);
  await everyone((token, index) => twice(index < 20 ? 'DELETE' : 'POST', token));
  expect(await db.stored('articles')).toMatchObject([{ favoritesCount: 10 }]);
  expect(await db.stored('favorites')).toHaveLength(10);
});

it('keeps tags and comments exact under 30 concurrent writers', async () => {
  const paths = await everyone((token, index) => publish(token, [' Shared', `own${index}`]));
  const comments = await everyone((token) => call('POST', `${paths[0]}/comments`, { comment: { body: 'Hi' } }, token));
  expect([statuses(comments), (await call('GET', '/articles?tag=SHARED')).articlesCount]).toEqual([[200], 30]);
  await everyone(async (token, index) => {
    if (index >= 10) await call('DELETE', `${paths[0]}/comments/${comments[index].comment.id}`, undefined, token);
    if (index >= 2) await call('DELETE', paths[index]!, undefined, token);
  });
  expect((await call('GET', '/tags')).tags.sort()).toEqual(['own0', 'own1', 'shared']);
  expect((await call('GET', `${paths[0]}/comments`)).comments).toHaveLength(10);
});

it('leaves no orphan when 30 deletes of an article race its comments and favourites', async () => {
  const at = await publish();
  await call('POST', `${at}/favorite`);
  const replies = await everyone((token) =>
    Promise.all([
      call('POST', `${at}/comments`, { comment: { body: 'Hi' } }, token),
      call('POST', `${at}/favorite`, undefined, token),
      call('DELETE', at),
    ]),
  );
  expect(replies.flat().filter(({ status }) => ![200, 204, 404].includes(status))).toEqual([]);
  expect(replies.flat().filter(({ status }) => status === 204)).toHaveLength(1);
  expect(await Promise.all(['articles', 'comments', 'favorites'].map((name) => db.stored(name)))).toEqual([[], [], []]);
});
