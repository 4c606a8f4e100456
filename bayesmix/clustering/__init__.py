"""From components to clusters: the front door `cluster`, and the `Clustering` that it gives.

`reading` decides what each column is, and `leaving_out` which are of no use. `recipes` lists the models that suit, and
`exploring` fits them. `gaps` measures how far groups are apart, `tree` joins a fit's components by that, and
`choosing` picks the fit and the number.
`grouping` applies the answer to rows, `checks` tests it, and `words` describes it.
`widening` samples the fit with spare components, `census` finds each draw's clusters, `chances` reads their numbers,
and `sampled` holds the result.
"""
