steps:
  a: {use: sample, of: norm(), size: 2}
  b: {use: evaluate, of: norm(), sf: a}
