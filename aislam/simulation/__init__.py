"""Recordings with known truth: floor plans, image sources, scenarios and faults."""

from .deployments import random_deployment
from .faults import Fault, disturbed
from .floorplan import FloorPlan
from .scenarios import Scenario, corner, random_room
from .signals import simulate

__all__ = [
    "Fault",
    "FloorPlan",
    "Scenario",
    "corner",
    "disturbed",
    "random_deployment",
    "random_room",
    "simulate",
]
