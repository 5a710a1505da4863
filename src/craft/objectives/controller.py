"""Pillar 2: from the share of tokens with active credit to lambda and mu."""


def moving_average(ema: float, rho: float, decay: float) -> float:
    return decay * ema + (1 - decay) * rho


def recentre(ema: float, target: float) -> float:
    """Piecewise linear through (0, 0), (target, 0.5) and (1, 1). Exactly `ema` for a target of 0.5."""
    return ema / (2 * target) if ema <= target else 0.5 + (ema - target) / (2 * (1 - target))


def lambda_law(phase: float, low: float, high: float) -> float:
    return low + (high - low) * phase


def mu_law(phase: float, low: float, high: float) -> float:
    return low + (high - low) * (1 - phase)
