"""What users are told when a function cannot be given a certificate."""

from collections.abc import Sequence

from torch_oco.functions.reading import Unread


def wrongly_curved(
    function: str, variable: str, wanted: str, unread: Sequence[Unread]
) -> ValueError:
    advice = "Check the signs, and that each matrix in a quadratic form is semidefinite"
    if wanted == "affine":
        advice = "Write a curved condition as a constraint"
    elif suspects := [what for what in unread if what.name not in ("detach", ">", ">=", "not")]:
        advice = f"Check the signs, and the use of {suspects[0]}"
    return ValueError(
        f"{function} is not {wanted} in {variable}: its values within the sets bend the wrong way, "
        f"so no bound would hold. {advice}"
    )


def kinked_in_scenario(function: str, wanted: str) -> ValueError:
    return ValueError(
        f"{function} is not {wanted} in u: its values within the sets bend the wrong way, so no "
        "bound would hold. For a maximum or minimum of pieces, add a variable that bounds each "
        "piece in a row of its own, or apply it to worst(x) of the pieces"
    )


def hidden_from_autograd(function: str, variable: str, culprit: Unread | None) -> ValueError:
    if culprit is None:
        advice = "Look for .detach(), .item(), NumPy, hooks or a custom backward in it"
    elif culprit.spelling.endswith("([...])"):
        advice = f"{culprit} copies the numbers without their gradients; use torch.stack"
    elif "custom" in culprit.name:
        advice = f"Check the backward pass of {culprit}"
    else:
        advice = (
            f"The gradient is lost through {culprit}; use torch operations on {variable} itself"
        )
    return ValueError(
        f"{function} depends on {variable} in a way that autograd cannot follow: its values "
        f"contradict its gradients, so no bound would hold. {advice}"
    )


def saturated(function: str, variable: str, loss: Unread) -> ValueError:
    return ValueError(
        f"{function} is not convex in {variable}, so no bound would hold: {loss} levels off, and "
        "loses its gradient, where a probability comes within 1e-12 of 0 or 1. In place of a "
        "sigmoid and that loss, use binary_cross_entropy_with_logits"
    )


def not_repeatable(function: str, draws: Sequence[Unread]) -> ValueError:
    cause = "Look for random numbers from NumPy or Python, or for data that it changes"
    if draws:
        cause = f"It draws random numbers with {draws[0]}"
    return ValueError(
        f"{function} gave two values at one point, so no bound would hold. {cause}. Draw any "
        "samples once, outside the function, and put modules in eval() mode"
    )
