"""Recordings with known truth: floor plans, image sources and scenarios."""

from .deployments import random_deployment
from .floorplan import FloorPlan
from .scenarios import Scenario, corner, random_room
from .signals import simulate

__all__ = ["FloorPlan", "Scenario", "corner", "random_deployment", "random_room", "simulate"]
