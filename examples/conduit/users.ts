import { Router } from 'express';
import { Embedded, Field, fill } from 'tacit-odm';
import { userOf, viewerOf } from './auth.js';
import { HttpError, unwrap } from './http.js';
import { Follow, User } from './models.js';
import { isPassword } from './passwords.js';
import { profileView, seenBy, userView } from './views.js';

@Embedded()
class Credentials {
  @Field(String) email = '';
  @Field(String, { hidden: true }) password = '';
}

async function profileOf(username: string, viewer: User | null): Promise<object> {
  return { profile: profileView(await User.where({ username }).apply(seenBy(viewer)).firstOrFail()) };
}

export const users = Router();

users.post('/users', async (request, response) => {
  const user = fill(new User(), unwrap(request, 'user'), { only: ['email', 'username', 'password'] });
  response.status(201).json({ user: userView(await user.save()) });
});

users.post('/users/login', async (request, response) => {
  const { email, password } = fill(new Credentials(), unwrap(request, 'user'), { only: ['email', 'password'] });
  const user = await User.findOne({ email });
  if (user === null || !(await isPassword(password, user.password))) {
    throw new HttpError(401, 'The email or the password is wrong.');
  }
  response.json({ user: userView(user) });
});

users.get('/user', async (request, response) => {
  response.json({ user: userView(await userOf(request)) });
});

users.put('/user', async (request, response) => {
  const user = await userOf(request);
  fill(user, unwrap(request, 'user'), { only: ['email', 'username', 'password', 'bio', 'image'] });
  response.json({ user: userView(await user.save()) });
});

users.get('/profiles/:username', async (request, response) => {
  response.json(await profileOf(request.params.username, await viewerOf(request)));
});

users.post('/profiles/:username/follow', async (request, response) => {
  const user = await userOf(request);
  const followee = await User.where('username', request.params.username).firstOrFail();
  await Follow.findOrCreate({ followerId: user._id, followeeId: followee._id });
  response.json(await profileOf(followee.username, user));
});

users.delete('/profiles/:username/follow', async (request, response) => {
  const user = await userOf(request);
  const followee = await User.where('username', request.params.username).firstOrFail();
  await Follow.deleteOne({ followerId: user._id, followeeId: followee._id });
  response.json(await profileOf(followee.username, user));
});
