"""The highest peak of a written model's likelihood.

`solution` is the way in, and `stages` lists the search. Its starts come from `placing`, `screening`
and `partitions`. `climbing` goes up from them; `cliffs` and `jumps` go where slopes cannot.
"""
