"""The clusters of each posterior draw, and the one clustering that sums them up."""

from typing import NamedTuple

import numpy as np

from bayesmix._support.threads import serial_blas
from bayesmix.blocks.base import choose
from bayesmix.clustering.scene import Scene
from bayesmix.clustering.tree import Tree
from bayesmix.em.engine import NOISE
from bayesmix.estimates.estimate import Estimate
from bayesmix.estimates.sample import Sample

COUNTED = 500  # draws, of all chains together
FACTORS = (0.1, 10.0)  # by which the weights' prior is varied


class Census(NamedTuple):
    step: int  # Every so many draws of each chain were counted. S is their total.
    numbers: np.ndarray  # (chains, S / chains) of clusters
    owners: np.ndarray  # (S, components and noise): each component's cluster within its draw, or `NOISE`
    names: np.ndarray  # the clusters of the best partition, and then `NOISE` if it has any
    belongs: np.ndarray  # (S, components and noise, names): the share of a component that counts for each of those
    partition: np.ndarray  # (rows,) positions in `names`; empty if it was found on a sample of the rows
    discord: float  # the largest share of the rows that one chain places otherwise than all do together
    reweighted: np.ndarray  # (FACTORS, S): importance weights under other priors; empty if the components were fixed


def counted_draws(sample: Sample, step: int) -> Estimate:
    return sample.at(sample.draws.thetas[:, ::step])


def take(sample: Sample, mode: Estimate, varying: bool) -> Census:
    """Each draw's components are joined by the rule that joins those of a fit."""
    from bayesmix.bayes.partitions import best_partition
    from bayesmix.bayes.relabel import disagreement

    engine, table, rng = sample.engine, sample.table, np.random.default_rng(sample.draws.seed)
    n_chains, step = len(sample.draws.thetas), -(-len(sample.thetas) // COUNTED)
    thetas = counted_draws(sample, step).thetas
    part = table.whole("sampling") if table.pilot_is_whole else table.pilot
    rows, weight = engine.encode(part), part.weight

    def memberships(theta: np.ndarray) -> np.ndarray:
        return engine.by_class(engine.evaluate(theta, rows)[1])

    with serial_blas():
        scene = Scene.of(mode)
        trees = [Tree.of(sample.at(theta), scene=scene) for theta in thetas]
    owners = np.array([tree.owners(tree.n_clusters) for tree in trees])
    numbers = owners.max(axis=1) + 1

    # Noise takes the label 0 here, and the clusters those after it.
    drawn = np.array([own[choose(memberships(theta), rng)] + 1 for own, theta in zip(owners, thetas, strict=True)])
    # Over all draws the best partition can be one cluster though two are likelier, and would then hide the rows' doubt.
    likeliest = drawn[numbers == np.bincount(numbers).argmax()]
    partition, noisy = best_partition(likeliest, likeliest[-1], weight, False), (drawn == 0).mean(axis=0)
    while True:
        names, partition = _named(partition, noisy, weight)
        best = (partition[:, None] == np.arange(len(names))) * weight[:, None]
        belongs, by_chain = [], np.zeros((n_chains, *best.shape))
        for k, theta in enumerate(thetas):
            z = memberships(theta)
            belongs.append(_shares(z.T @ best, owners[k], names))
            by_chain[k * n_chains // len(thetas)] += z @ belongs[-1] * n_chains / len(thetas)
        before, partition = partition, _dissolved(partition, by_chain.mean(axis=0), names, weight)
        if np.array_equal(before, partition):
            break
    return Census(
        step,
        numbers.reshape(n_chains, -1),
        owners,
        names,
        np.array(belongs),
        partition if table.pilot_is_whole else partition[:0],
        max(disagreement(own, by_chain.mean(axis=0), weight) for own in by_chain),
        _reweighted(sample, thetas, rng) if varying else np.empty((0, len(thetas))),
    )


def _named(partition: np.ndarray, noisy: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clusters from the largest, then noise: the groups whose rows are noise in most draws. And each row's position."""
    sizes, wild = np.bincount(partition, weight), np.bincount(partition, weight * noisy)
    is_cluster = wild < sizes / 2
    is_cluster[sizes.argmax()] |= not is_cluster.any()
    clusters = [group for group in np.argsort(-sizes, kind="stable") if is_cluster[group]]
    has_noise = bool(sizes[~is_cluster].any())
    position = np.full(len(sizes), len(clusters) * has_noise)
    position[clusters] = np.arange(len(clusters))
    return np.array([*range(len(clusters)), *[NOISE] * has_noise]), position[partition]


def _dissolved(partition: np.ndarray, z: np.ndarray, names: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Without the clusters that none of their own rows is likeliest to be in, by the probabilities z (rows, names).

    The variation of information gives a row a cluster of its own if it could be in any of several, like a blank row.
    It has no view on a row of weight 0, which goes to its likeliest cluster.
    """
    real = np.isin(np.arange(len(names)), partition[(z.argmax(axis=1) == partition) & (weight > 0)]) | (names == NOISE)
    return np.where(real[partition] & (weight > 0), partition, (z * real).argmax(axis=1))


def _shares(overlap: np.ndarray, owners: np.ndarray, names: np.ndarray) -> np.ndarray:
    """One draw's part of `belongs`, from the rows (components, names) that its components have in each final cluster.

    Each final cluster claims the draw's cluster that has most of its rows. If several claim the same, the draw has
    joined them, and its rows are shared out by their sizes. Anything unclaimed goes where most of its rows are.
    """
    shares = np.eye(len(names))[overlap.argmax(axis=1)]
    joined = (owners == np.arange(owners.max() + 1)[:, None]) @ overlap
    claims = (joined.argmax(axis=0) == np.arange(len(joined))[:, None]) & (names != NOISE)
    for cluster, (rows, claimed) in enumerate(zip(joined, claims, strict=True)):
        weights = (rows + 1e-300) * claimed if claimed.any() else np.eye(len(names))[rows.argmax()]
        shares[owners == cluster] = weights / weights.sum()
    if names[-1] == NOISE:
        shares[owners == NOISE] = names == NOISE
    return shares


def _reweighted(sample: Sample, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Labels with the sizes n_g have a prior ∝ Π Γ(n_g + c) / Γ(c), for the weights' concentration c."""
    from scipy.special import gammaln, softmax

    engine = sample.engine
    rows = engine.encode(sample.table.whole("sampling"))
    copies, sizes = rows.weight.round().astype(np.int64), []
    for theta in thetas:
        z = engine.evaluate(theta, rows)[1]
        sizes.append(rng.multinomial(copies, z / (z.sum(axis=1, keepdims=True) + 1e-12)).sum(axis=0))
    c = engine.plan.concentration * np.array([1, *FACTORS])[:, None, None]
    log_priors = (gammaln(np.array(sizes) + c) - gammaln(c)).sum(axis=-1)
    return softmax(log_priors[1:] - log_priors[0], axis=1)
