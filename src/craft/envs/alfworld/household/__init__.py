"""Small generated games in ALFWorld's file format, for the demo and for tests."""

from craft.envs.alfworld.household.environment import Household

__all__ = ["Household"]
