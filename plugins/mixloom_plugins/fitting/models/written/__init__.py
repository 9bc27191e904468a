"""From a model as the user wrote it, to a likelihood in coordinates that suit a search.

`reading` and `model` turn text and data into a likelihood. `ranges` and `sizes` choose a coordinate
for each name. `problem` joins the two, and is all that a search sees. `origin` keeps the inputs.
"""
