"""Any mixture as an ordinary PyMC model, with the labels summed out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesmix.bayes.chart import FOLD, Chart, Piece
from bayesmix.blocks.base import Fields
from bayesmix.blocks.graphs import log_sum_exp, normalized
from bayesmix.blocks.membership import graph as membership
from bayesmix.data.inputs import UNKNOWN
from bayesmix.data.table import Table
from bayesmix.em import params
from bayesmix.em.engine import Engine


class Measure(Transform):
    """The identity, with the prior's base measure as its Jacobian. Samplers count it; modes, such as EM's, do not."""

    name = "measure"

    def __init__(self, log_measure: Callable[[Any], Any]) -> None:
        self.log_measure = log_measure

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value.copy()

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value.copy()

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.ones_like(value) * self.log_measure(value) / value.size


def field_at(chart: Chart, piece: Piece, u: Any) -> tuple[Any, Any]:
    """A field at coordinates u, and the log of the prior's base measure there."""
    anchor, (_, directions, tilt, power, _) = chart.anchor[piece.theta], piece.free
    if directions is None:
        p = piece.shape[-1]
        below = np.tril_indices(p, -1)
        lower = pt.set_subtensor(
            pt.zeros((len(anchor) // p**2, p, p))[:, below[0], below[1]], chart.unit * u.reshape((-1, len(below[0])))
        )
        shifted = np.eye(p) + lower - lower.transpose(0, 2, 1)
        square = shifted @ shifted.transpose(0, 2, 1)
        turn = 2 * pt.linalg.inv(square) @ shifted - np.eye(p)
        steep = FOLD * pt.diagonal(turn, axis1=1, axis2=2)
        root = pt.diagonal(pt.linalg.cholesky(square), axis1=1, axis2=2)
        fold = -pt.softplus(-steep).sum() - pt.log1p(pt.tanh(steep / 2).prod(axis=1)).sum()
        return (turn @ anchor.reshape(-1, p, p)).reshape(piece.shape), fold - (p - 1) * pt.log(root).sum()
    flat = pt.inc_subtensor(pt.as_tensor(anchor)[directions.row], directions.data * u[directions.col])
    measure = 0.0 if tilt is None else (tilt.ravel() * flat).sum()
    if power is not None and power.any():
        measure += (power.ravel()[power.ravel() > 0] * pt.log(pt.abs(flat[np.flatnonzero(power)]))).sum()
    return flat.reshape(piece.shape), measure


def _variable(chart: Chart, piece: Piece) -> Any:
    """A free variable for the field's offset from the mode, and the field that it gives."""
    free, size = piece.free, piece.u.stop - piece.u.start
    if size == 0:
        return pt.as_tensor(chart.anchor[piece.theta].reshape(piece.shape))
    name = free.field + ("" if piece.block is None or len(chart.engine.blocks) == 1 else f"_{piece.block}")
    pm.modelcontext(None).add_coord(f"{name}_direction", np.arange(size))
    plain = free.directions is not None and free.tilt is None and (free.power is None or not free.power.any())
    transform = None if plain else Measure(lambda u: field_at(chart, piece, u)[1])
    u = pm.Flat(f"{name}_offset", dims=f"{name}_direction", default_transform=transform)
    return pt.specify_shape(field_at(chart, piece, u)[0], piece.shape)


def build(engine: Engine, table: Table, theta: np.ndarray) -> pm.Model:
    rows, chart = engine.encode(table.whole("to_pymc")), Chart(engine, theta, table.n)
    labelled, owner, power = rows.label != UNKNOWN, engine.owner, engine.power

    def row_logp(label: Any, joint: Any) -> Any:
        if not labelled.any():
            return log_sum_exp(joint) + 0 * label
        known = log_sum_exp(pt.where(pt.eq(label[..., None], owner) | (label[..., None] < 0), joint, -np.inf))
        return known if power == 1 else pt.where(label < 0, log_sum_exp(power * joint) / power, known)

    with pm.Model(coords={"row": np.arange(len(labelled))}) as model:
        log_weight = normalized(_variable(chart, chart.pieces[0]))
        fields: list[Fields] = [{} for _ in engine.blocks]
        for piece in chart.pieces:
            if piece.block is not None:
                fields[piece.block][piece.free.field] = _variable(chart, piece)
        density, prior = 0.0, engine.plan.concentration * log_weight.sum()
        for block, own, record in zip(engine.blocks, fields, engine.plan.blocks, strict=False):
            terms = block.graph(own, rows.values[:, record["x"] : record["x_end"]], rows.entries)
            density, prior = density + terms[0], prior + terms[1]
        slopes = _variable(chart, chart.pieces[-1]) if engine.membership else None
        if engine.membership:
            x = rows.values[:, engine.plan.blocks[-1]["x"] : engine.plan.blocks[-1]["x_end"]]
            terms = membership.graph(engine.membership, log_weight[: engine.n_components], slopes, x)
            density, prior = density + terms[0], prior + terms[1]
        if engine.noise:
            density = pt.concatenate([density, rows.values[:, -1:]], axis=1)
        pm.Potential("prior", prior)
        joint = log_weight + density + rows.offset[:, None]
        pm.CustomDist("rows", joint, logp=row_logp, signature="(g)->()", dtype="int64", observed=rows.label, dims="row")
        if (rows.weight != 1).any():
            pm.Potential("row_weights", (rows.weight - 1) * row_logp(pt.as_tensor(rows.label), joint))
        named, coords = params.describe(engine, log_weight, zip(engine.blocks, fields, strict=True), pt, slopes)
        model.add_coords({dim: params.as_labels(labels) for dim, labels in coords.items()})
        for name, (dims, values) in named.items():
            pm.Deterministic(name, values, dims=dims or None)
    return model
