version: 1
params: {size: 5}
steps:
  x: {use: sample, of: "pert(0, 1, 4)", size: size}
