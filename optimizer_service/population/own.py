"""A method from the caller's own code, with every fault in it blamed on it by name."""

import inspect
import traceback
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path

import numpy as np

from optimizer_service.population import METHODS
from optimizer_service.population.base import Method, Steps
from varflow_model.arrays import Floats
from varflow_model.errors import InputError

_NO_STEPS = "needs a method steps(self) that yields points"


def name_of(given: object) -> str:
    """Of a subclass of `Method`, or of an instance of one."""
    kind = given if isinstance(given, type) else type(given)
    if not issubclass(kind, Method):
        problem = "must be a method's name, or a subclass of varflow.Method or an instance of one"
        raise InputError("method", f"{problem}, not {kind.__name__}")
    return next((name for name, ours in METHODS.items() if ours is kind), kind.__name__)


class OwnMethod(Method):
    """It passes on the points of `inner`, once it has checked them."""

    def __init__(self, given: Method | type[Method], parameters: Mapping[str, str]) -> None:
        self.name = name_of(given)
        if inspect.isabstract(given):
            raise self._fault(_NO_STEPS)
        with self._blamed():
            self.inner = deepcopy(given() if isinstance(given, type) else given)
        self.inner.configure(parameters)

    def steps(self) -> Steps:
        with self._blamed():
            self.inner._prepare(self.dimension, self.population, self.iterations, self.rng)
            steps = self.inner.steps()
        if not isinstance(steps, Generator):
            raise self._fault(_NO_STEPS)
        scores = None
        try:
            while True:
                with self._blamed():
                    try:
                        points = next(steps) if scores is None else steps.send(scores)
                    except StopIteration:
                        break
                scores = yield self._checked(points)
                self.inner._told += len(scores)
        finally:
            with self._blamed():
                steps.close()
        if scores is None:
            raise self._fault("returned from steps() before it had yielded any points")

    def _checked(self, given: object) -> Floats:
        wanted = f"an array of shape (n, {self.dimension}), with a point in each row"
        try:
            points = np.asarray(given)
        except ValueError:
            raise self._fault(f"yielded rows of unequal length, not {wanted}") from None
        if points.dtype.kind not in "biuf":
            what = f"{points.dtype} values" if points.ndim else type(given).__name__
            raise self._fault(f"yielded {what}, not {wanted}")
        if points.ndim != 2 or points.shape[1] != self.dimension or not len(points):
            raise self._fault(f"yielded shape {points.shape}, not {wanted}")
        if len(outside := points[~((points >= 0) & (points <= 1))]):
            rule = "each must be from 0 to 1, a share of its control's range"
            raise self._fault(f"yielded a coordinate of {outside[0]}: {rule}")
        return points.astype(np.float64)

    def _fault(self, problem: str) -> InputError:
        return InputError("method", f"{self.name} {problem}")

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """The exception stays the cause, so a debugger can still reach it."""
        try:
            yield
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[2:]
            own = [frame for frame in frames if frame.filename == frames[0].filename]
            place = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
            raise self._fault(f"raised {type(error).__name__}{place}: {error}") from error
