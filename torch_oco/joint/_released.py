"""A `JointEstimation` that release 0.1 pickled, in today's terms."""

from typing import Any

from torch_oco.joint._estimator import Estimator
from torch_oco.joint._pair import Pair
from torch_oco.proofs import Lemma2, joined


def migrated(old: dict[str, Any]) -> Pair:
    """Take the pair's fields out of `old`. Its rounds are loaded as that release's checkpoint."""
    certifier, former, certify = old.pop("_certifier"), old.pop("_estimator"), old.pop("_certify")
    loss, drifting = vars(former)["_loss"], certifier.drifting
    estimator = Estimator(
        loss, old["u_player"], former.tensors, former.modulus, old.pop("_error_bound"), not drifting
    )
    pair = Pair(
        old.pop("objective"),
        old.pop("_seat").optimizer,
        estimator,
        Lemma2(certifier.lipschitz, certifier.gradient_lipschitz),
        drifting=drifting,
        restart_every=old.pop("_every"),
        certify=certify,
    )
    latest, fed = dict(old.pop("_latest")), old.pop("_fed")
    if fed is not None:
        latest["error"] += float((joined(estimator.tensors) - fed).norm())
    state = {
        "rounds": [old.pop("_rounds"), old.pop("_restarted_at")],
        "sums": vars(old.pop("_sums")),
        "latest": latest,
        "observed": former.last,
        "estimate": estimator.copies(),
        "players": [driver.state_dict() for driver in pair.drivers],
    }
    if state["rounds"] != [0, 0]:
        pair.load_state_dict(state)
    return pair
