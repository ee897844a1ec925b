"""What a system is: its keys, the built-in ones, and its arrays on an integer grid."""

from qenv.scenario.keys import JobClass, Scenario

__all__ = ["JobClass", "Scenario"]
