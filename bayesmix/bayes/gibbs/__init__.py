"""The sampler over labels. A cycle updates the parameters given the labels, and then the labels given the parameters.

Compiled: `complete` is the parameters' density given the labels. `proposals` redraws a component from its rows,
`hamiltonian` takes gradient steps, and `split_merge` changes the number of occupied components, with rows from
`dealing`. `cycle` puts them in turn.

In Python: `layout` sorts the parameters into each component's own and the shared ones, `target` holds what the chains
share, `metric` scales the gradient steps, `chain` warms one chain up, and `sampler` runs them all. If they settle in
different modes, `landmarks` describes those, and `crossing` jumps between them.
"""
