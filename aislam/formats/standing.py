"""A run's health and reception as plain arrays."""

import numpy as np

from ..reception import Reception
from ..spa.misfit import Residuals
from ..spa.recovery import Health
from ..spa.testimony import Testimony, Witness
from . import schema
from .schema import Reader, typed

# Each stored name, and the attribute that it holds.
TESTIMONY = {
    "usual_los": "usual",
    "testimony.strengths": "strength",
    "testimony.lags": "lag",
    "testimony.shadowed": "shadowed",
    "testimony.followed": "followed",
    "testimony.objections": "objections",
}
RESIDUALS = {
    "residuals.lags": "lag",
    "residuals.turns": "turn",
    "residuals.wavefronts": "wavefront",
    "residuals.squares": "squares",
    "residuals.weight": "weight",
    "residuals.unsighted": "unsighted",
}
SCALARS = {"sighted_step": "sighted", "lost": "lost", "margin": "margin", "vouched": "vouched", "adrift": "adrift"}
RECEPTION = {
    "reception.dead_odds": "dead_odds",
    "reception.dead": "dead",
    "reception.excess": "excess",
    "reception.tails": "tail",
    "reception.tail_shares": "tail_share",
    "reception.tailed": "tailed",
}


def encode_standing(health: Health, reception: Reception) -> dict[str, np.ndarray]:
    """The arrays of `schema.HEALTH` and `schema.RECEPTION`."""
    parts = (health.residuals, RESIDUALS), (health, SCALARS), (reception, RECEPTION)
    values = {name: getattr(part, own) for part, names in parts for name, own in names.items()}
    for name, own in TESTIMONY.items():
        values[name] = [getattr(witness, own) for witness in health.testimony.witnesses]
    return typed(schema.HEALTH | schema.RECEPTION, values | {"widening": health.widening})


def decode_standing(stored: Reader) -> tuple[Health, Reception]:
    """The inverse of `encode_standing`."""
    stored.check(schema.HEALTH | schema.RECEPTION)
    arrays = stored.arrays
    stations = range(len(arrays["usual_los"]))
    witnesses = [Witness(**{own: arrays[name][j].item() for name, own in TESTIMONY.items()}) for j in stations]
    means = {own: arrays[name].copy() for name, own in RESIDUALS.items()}
    residuals = Residuals(unsighted=float(means.pop("unsighted")), **means)
    scalars = {own: arrays[name].item() for name, own in SCALARS.items()}
    reception = Reception(**{own: arrays[name].copy() for name, own in RECEPTION.items()})
    return Health(Testimony(tuple(witnesses)), residuals, arrays["widening"].copy(), **scalars), reception
