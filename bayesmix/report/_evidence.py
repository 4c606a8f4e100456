"""Why a clustering has so many clusters, and how far to believe it."""

from bayesmix import plot
from bayesmix.clustering.sampled import SampledClustering
from bayesmix.plot._view import ClusterView, View
from bayesmix.report._html import Html, aside, facts, figure, join, table, tag

HEADINGS = {"n_clusters": "clusters", "n_components": "components", "bic": "best BIC so far"}
FORMATS = {"best BIC so far": ",.1f", "gain": ".3f", "valley": ".0%", "overlap": ".0%"}


def of_clusters(view: View) -> Html:
    if not isinstance(view, ClusterView):
        return aside("Components are not clusters; ", tag("code", "fit.clusters()"), " joins those that are not apart.")
    found, alternatives = view.clustering, view.clustering.alternatives
    told = found._how_many if isinstance(found, SampledClustering) else {}  # next to the finding
    evidence = {heading: text for heading, text in found._evidence.items() if heading not in told}
    parts = [facts({"Columns": found._origin.reading} | evidence)]
    if told:
        parts.append(aside("What follows is of the single fits, before sampling."))
    if found.fit.n_components > 1:
        parts.append(figure("How the model's components join into clusters.", plot.tree, found))
    if len(alternatives) > 1:
        verdicts = ["best" if own.best else "plausible" * own.plausible for own in alternatives.itertuples()]
        shown = alternatives.drop(columns=["apart", "plausible", "best"]).assign(verdict=verdicts).reset_index()
        reading = (
            "The best clustering of each size. The BIC is not that of the row's model, but the best of any that needs "
            "no more clusters, and the gain is half its rise over one component, for each row. "
            "The valley and the overlap are those of the two closest clusters: the lowest density between them as a "
            "share of the lower peak, and the share of the smaller that could belong to either."
        )
        parts += [table(shown.rename(columns=HEADINGS), FORMATS, text=("structure", "verdict")), aside(reading)]
    return join(parts)
