version: 1
description: What 0.4 added to workflow files.
steps:
  pilot: {use: trial.yaml, size: 3}
  runs:
    use: replicate
    matrix:
      s: [{name: small, n: 2}, {name: large, n: 8}]
    of: trial.yaml
    times: 30
    params: {size: s.n}
    keep: {top: max(x)}
  all: {use: collect, of: runs, skip_failed: true}
  summary: {use: summarise, of: all, by: [n], tail: mean(norm().sf(top)), error: sem(top)}
