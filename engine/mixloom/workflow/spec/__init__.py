"""From a workflow file to its tasks. No step is run here.

`definition` reads each step as a template, and `graph` orders those. A template makes a task for
each combination of its matrix. Three kinds of step have templates of their own: `calls` of another
file, `studies` and `commands`.
"""
