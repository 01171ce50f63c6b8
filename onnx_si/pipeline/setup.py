"""All that is prepared once for images of one layout. It holds things, and does no step."""

import ctypes
import os
import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from onnx_si.base.layout import Layout
from onnx_si.base.messages import Notice, OnnxSiError
from onnx_si.graph.network import Network
from onnx_si.images.image import Image
from onnx_si.inference.assumptions import Assumptions
from onnx_si.inference.diagnostics import Diagnostics
from onnx_si.inference.hypothesis import Contrast, Hypotheses
from onnx_si.inference.noise_core import WindowTest
from onnx_si.inference.regions import RegionTest
from onnx_si.search.line import BreakpointRate
from onnx_si.search.propagation import Propagator
from onnx_si.search.tracks import Plan
from onnx_si.selection.selector import Selector, core_taps
from onnx_si.stats.noise import Noise

# A model stays prepared for so many image shapes, or values of a further input.
KEPT = 32
LARGE_KEPT = 4


@dataclass(frozen=True, eq=False)
class Setup:
    """A model prepared for one `layout`. What only a search needs is made on first use."""

    network: Network
    layout: Layout
    assumptions: Assumptions
    mean: np.ndarray
    noise: Noise
    selector: Selector
    large: bool
    _window_tests: dict[Hashable, WindowTest] = field(default_factory=dict)

    @classmethod
    def of(cls, network: Network, layout: Layout, assumptions: Assumptions, large: bool) -> "Setup":
        mean = assumptions.mean(layout)
        noise = assumptions.noise(layout)
        return cls(
            network, layout, assumptions, mean, noise, Selector(network, assumptions.options), large
        )

    @cached_property
    def less_rewritten(self) -> "Setup":
        """The same with fewer rewrites of the model, for an image whose values those change."""
        return Setup.of(self.network.less_rewritten(), self.layout, self.assumptions, self.large)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.assumptions, self.noise, self.mean)

    def window_test(self, image: Image) -> WindowTest:
        """For the core under the stated noise. The last one is kept, since masks seldom change."""
        key = image.reference is not None, np.packbits(image.eligible).tobytes()
        if (test := self._window_tests.get(key)) is None:
            taps = core_taps(self.assumptions.options, self.layout.grid)
            test = WindowTest.of(self.noise, image.eligible, taps, key[0])
            self._window_tests.clear()
            self._window_tests[key] = test
        return test

    @property
    def method(self) -> tuple[str | None, str | None]:
        """The search's method, and why it is not exact. It is None for a large model,
        unsearched."""
        options = self.assumptions.options
        if options.method == "sampled":
            return "sampled", "--method sampled was given"
        return (None, None) if self.large and options.search == "none" else self.network.method

    @cached_property
    def region_test(self) -> RegionTest:
        network = self.network
        options = self.assumptions.options
        program = self.selector.precise
        budget = max(network.budget - network.reserved, network.budget // 4)
        plan = Plan(
            network=network,
            model=None if program is None else Propagator(program, budget * 3 // 4),
            score=Propagator(self.selector.program, budget // 4),
            guided=options.search != "exhaustive",
            exact=self.method[0] == "exact",
            probes=options.probes,
            seed=options.seed or 0,
            verify=options.verify,
            budget=budget,
            max_pieces=options.max_pieces,
            breakpoint_rate=BreakpointRate.of(program, self.mean, self.noise),
        )
        null = self.mean if options.null_value is None else options.null_value
        hypotheses = Hypotheses(Contrast.parse(options.contrast), self.layout, self.noise, null)
        return RegionTest(plan, hypotheses, options, self.selector.rule.open_ended)

    @cached_property
    def notices(self) -> list[Notice]:
        options = self.assumptions.options
        passes = self.network.reserved
        if not options.memory or options.search == "none":
            return self.network.graph.warnings
        model = self.region_test.plan.model
        least = (passes + (model.least_bytes if model else 0)) // 2**20
        hint = f"; --method sampled needs about {passes // 2**20:,}" if model else ""
        needs = f"a search of this model needs about {least:,} MB{hint}"
        short = Notice("memory", f"--memory {options.memory} cannot be kept: {needs}")
        return self.network.graph.warnings + ([short] if options.memory < least else [])


class Setups:
    """The setups of the last few layouts, and their failures. Threads may share it.

    A copy, and the child of a fork, starts empty: sessions cannot be sent, and threads do not
    survive a fork.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._made: dict[Hashable, Setup | OnnxSiError] = {}
        _LIVING.add(self)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Setups, ()

    def after_fork(self) -> None:
        # A child must never free its parent's sessions, which would wait for their dead threads.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._made))
        self._lock = threading.Lock()
        self._made = {}

    def get(self, key: Hashable, make: Callable[[], Setup]) -> Setup:
        with self._lock:
            if key not in self._made:
                large = any(isinstance(made, Setup) and made.large for made in self._made.values())
                if len(self._made) >= (LARGE_KEPT if large else KEPT):
                    del self._made[next(iter(self._made))]
                try:
                    self._made[key] = make()
                except OnnxSiError as error:
                    self._made[key] = error
            found = self._made[key]
        if isinstance(found, OnnxSiError):
            raise found.with_traceback(None)
        return found


_LIVING: weakref.WeakSet[Setups] = weakref.WeakSet()


def _after_fork() -> None:
    for setups in _LIVING:
        setups.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
