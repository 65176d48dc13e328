name: second factors
on: [push, pull_request]

jobs:
  scenarios:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        shard: [1, 2]
    steps:
      - uses: actions/checkout@v4
      - run: make build
      - run: >
          target/release/keyrig-lab run --shard ${{ matrix.shard }}/2
          --junit junit.xml --html report.html --logs logs
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: scenarios-${{ matrix.shard }}
          path: |
            junit.xml
            report.html
            logs
