"""Posteriors of two and three unknowns.

`model` is the unnormalised posterior. Its priors' atoms divide it into `sheets`, whose `peaks` are
sought first; `table` stands in for a dear likelihood. A `nest` integrates it, one coordinate inside
another, and `laws` turns the outermost into a law. That coordinate is an unknown (`marginals`), a
function of them (`formulas`, `quantities`, `roots`) or a new observation (`predictions`). `result`
and `plots` are what a user sees.
"""
