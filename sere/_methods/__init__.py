"""The ways to rate a model. A new one is a subclass of `Method`, and its line here."""

from sere._methods.auto import Auto
from sere._methods.estimators import SERE, SERE_CORRECTED, SERE_ORIGINAL
from sere._methods.method import Method
from sere._methods.monte_carlo import MONTE_CARLO

METHODS: dict[str, Method] = {
    method.name: method for method in (SERE, SERE_CORRECTED, SERE_ORIGINAL, MONTE_CARLO, Auto())
}
