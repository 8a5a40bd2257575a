"""Importing this loads what jobs load on first use. Forked workers then share it."""

import gc

import optimizer_service.auto.search
import optimizer_service.bound.report
import optimizer_service.dispatch.search
import optimizer_service.explain.prices
import optimizer_service.schedule.search  # noqa: F401
from optimizer_service.nlp.ipopt import ca

ca.has_nlpsol("ipopt")
gc.freeze()  # A collection would write to every object, and so copy every shared page.
