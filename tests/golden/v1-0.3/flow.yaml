version: 1
title: Two sites
description: What 0.3 added to workflow files.
findings: [table]
steps:
  readings: {use: read_table, path: readings.csv}
  belief:
    title: The mean at each site
    use: distribution
    matrix: {site: unique(readings.site)}
    of: posterior(norm(m), m=t(3), observed=readings.x[readings.site == site])
  tail: {use: evaluate, of: exp(belief), sf: [1, 2]}
  table: {heading: Tails, use: collect, of: tail}
