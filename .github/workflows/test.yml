name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  # The tests, on each current pair of Node and MongoDB. The tests start replica sets from the cached mongod.
  test:
    runs-on: ubuntu-22.04
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        node: [20, 22, 24]
        mongodb: ['7.0.24', '8.0.15', '8.2.1']
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: ${{ matrix.node }}
          cache: npm
      - name: Fetch mongod ${{ matrix.mongodb }}
        env:
          VERSION: ${{ matrix.mongodb }}
        run: |
          node scripts/install.js
          npx tsx --eval "import('./src/testing/server/binary.ts').then((binary) => binary.findBinary(process.env.VERSION))"
      - run: npm test

  # All the other checks. Those of compatibility build the last release from the repository's history.
  checks:
    runs-on: ubuntu-22.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-node@v4
        with:
          node-version: 20
          cache: npm
      - run: bash .ci/run
