"""Expressions that sum very many variables. An output is cheaper to differentiate with each as a variable of its own.

A ratio or a square of such a sum has a dense Hessian in all that the sum holds, but a tiny one in the sum itself.
"""

from __future__ import annotations

from polyopt.process.graph import Quantity, Role, Where, references

MANY = 32  # variables


class Totals:
    def __init__(self) -> None:
        self._leaves: dict[Quantity, set[Quantity]] = {}

    def __contains__(self, quantity: Quantity) -> bool:
        return quantity.role is Role.EXPRESSION and quantity.axis is not None and len(self._held(quantity)) > MANY

    def _held(self, quantity: Quantity) -> set[Quantity]:
        """The variables and the other totals in an Expression."""
        if quantity not in self._leaves:
            leaves = set()
            for own, where in references([quantity.body] if quantity.body is not None else [], descend=False):
                if where is Where.HERE and own.axis and own.role is Role.EXPRESSION:
                    leaves |= {own} if own in self else self._held(own)
                elif where is Where.HERE and own.axis and own.role is Role.FREE:
                    leaves.add(own)
            self._leaves[quantity] = leaves
        return self._leaves[quantity]
