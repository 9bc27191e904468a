"""What a run leaves behind, and the two commands that read it.

- `outputs` writes the `lock` file, and each result in its `formats`, into the `folder`.
- `verify` has only a lock file, so `verification` compares the `fingerprints` in it, less any
  `additions` of a later release.
- `diff` has two folders, so `differences` can read the results, and name the numbers that moved
  (`changes`).
"""
