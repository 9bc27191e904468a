version: 1
title: When will the building be finished?
description: >-
  A network of tasks, in which several paths share the design and the frame, and the pace of the
  crew is itself uncertain. The durations, in weeks, are made up for this example.
findings: [promise, penalty, lateness]
params:
  deadline: 44
steps:
  frame:
    title: Weeks to put up the frame, at an uncertain pace
    use: distribution
    of: compound(gamma(12, scale=pace), pace=lognorm(0.2))
  finish:
    title: The longest path, and then the handover
    use: distribution
    of: >
      propagate(
        maximum(maximum(design + foundations + raising, design + steel + raising),
                maximum(design + services, permit + roads)) + handover,
        design=triang(0.3, 6, 10), foundations=triang(0.25, 5, 8), steel=gamma(9), raising=frame,
        services=gamma(20, scale=0.9), permit=lognorm(0.35, scale=14), roads=triang(0.2, 8, 10),
        handover=expon(scale=1.5))
  promise:
    title: "The chance of missing week ${deadline}, and dates that could be promised"
    use: evaluate
    of: finish
    sf: deadline
    ppf: [0.5, 0.8, 0.95]
  penalty:
    title: The expected number of weeks past the deadline
    use: evaluate
    of: maximum(finish - deadline, 0)
    mean: true
  lateness:
    heading: The chance of finishing later
    use: plot_distribution
    of: finish
    kind: sf
    marks: deadline
    mark_labels: [deadline]
    xlabel: weeks from the start
    ylabel: chance of finishing later
