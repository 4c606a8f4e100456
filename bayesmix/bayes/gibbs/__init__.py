"""The sampler over labels. A cycle updates the parameters given the labels, and then the labels given the parameters.

Compiled: `complete` is the parameters' density given the labels. `proposals` redraws a component from its rows,
`hamiltonian` takes gradient steps, and `split_merge` changes the number of occupied components, with rows from
`dealing`. `crossing` jumps between whole clusterings. `cycle` puts them in turn.

In Python: `layout` sorts the parameters into each component's own and the shared ones, `target` holds what the chains
share, `metric` scales the gradient steps, `landmarks` finds the clusterings that recur, `atlas` lays them out for the
jumps, `chain` warms one chain up, and `sampler` runs them all.
"""
