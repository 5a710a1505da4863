"""What a step's signed credit looked like."""

from torch import Tensor

from craft.objectives.cti import active_share, sign_agreement


def describe_credit(credit: Tensor, advantage: Tensor, threshold: float, prefix: str) -> dict[str, float]:
    tokens = max(len(credit), 1)
    figures = {
        "rho": active_share(credit, threshold),
        "mean": float(credit.double().sum()) / tokens,
        "magnitude": float(credit.double().abs().sum()) / tokens,
        "sign_agreement": sign_agreement(credit, advantage),
    }
    return {f"{prefix}/{name}": value for name, value in figures.items() if value is not None}
