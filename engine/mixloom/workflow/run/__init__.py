"""Looking tasks up in the cache, and running those that are stale.

The `runner` does a `lookup` of each task, and gives a stale one to the `workers` for `execution`.
A simulation study goes the same way in `blocks`, which have their keys from `study_lookup`.
"""
