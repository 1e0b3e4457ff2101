"""Modal truncation: Davison, IEEE Trans. Automat. Control 11 (1966)."""

from __future__ import annotations

import numpy as np

from pmor_parallel.analysis.setting import Setting, setting_for
from pmor_parallel.core.errors import InputError
from pmor_parallel.core.options import Options
from pmor_parallel.core.progress import Convergence, RunLog
from pmor_parallel.core.reduced import ReducedModel
from pmor_parallel.reduction.finishing import Accuracy, Judge, finished
from pmor_parallel.reduction.modal.dominant import DominantSearch
from pmor_parallel.reduction.modal.remainder import Remainder
from pmor_parallel.reduction.modal.search import ModeSearch
from pmor_parallel.reduction.modal.selection import invariant_part, is_needed, ranked_poles
from pmor_parallel.reduction.outcome import Outcome
from pmor_parallel.systems.lti import StateSpace
from pmor_parallel.systems.modes import Modes

# A tolerance that this many modes do not meet is given up.
_MOST_FOR_A_TOLERANCE = 512
# A band that is wider than this is searched from s = 0.
_WIDE = 4.0
_ADVICE = "Modes suit this model badly. Give a --band or an --order, or use the method bt."


def modal_truncation(given: StateSpace, options: Options, log: RunLog) -> Outcome:
    """Collective."""
    with setting_for(given, options, log) as setting:
        run = _Run(setting)
        judge = Judge(setting) if options.tolerance(1.0) is not None else None
        with log.phase("modes"):
            model, remainder = run.to_tolerance(judge) if judge else run.to_order()
        with log.phase("error"):
            # Beside a pole at zero, its rounding outgrows any bound.
            bound = None if setting.span.origin else remainder.bound()
            if bound is not None:
                bound += 1e-11 * float(np.linalg.norm(model.D, 2) + _static_size(model))
            if bound is not None and not (judge and bound > judge.tolerance):
                accuracy = Accuracy(bound, "guaranteed", judge.gain if judge else None)
                log.details.pop("error_band", None)
            else:
                accuracy = (judge or Judge(setting)).accuracy(model)
        return finished(setting, "modal", model, run.record, accuracy)


class _Run:
    def __init__(self, setting: Setting) -> None:
        self._setting, self._on_root = setting, setting.system.comm.on_root
        options = setting.options
        self._select = options.select
        if self._select == "auto":
            self._select = "band" if options.band and options.order is not None else "slowest"
        self.record = Convergence("slepc", True, "the modes have converged", advice=_ADVICE)
        self.record.details["select"] = self._select
        self._search = ModeSearch(setting, self._point())
        self._dominant = (
            DominantSearch(setting, self.record) if self._select == "dominant" else None
        )

    def to_order(self) -> tuple[ReducedModel, Remainder]:
        asked = self._setting.options.order
        pool, groups = self._found(asked or 0)
        model, remainder = self._truncated(pool, _leading(groups, asked, self._setting.span.zero))
        if asked is not None and model.order > asked:
            reason = "conjugate, repeated and unstable poles stay together"
        else:
            reason = (
                "the band has no more modes" if self._select == "band" else "no more were found"
            )
        if asked not in (None, model.order):
            self._setting.log.warn(f"The order is {model.order}, not {asked}: {reason}.")
        return model, remainder

    def to_tolerance(self, judge: Judge) -> tuple[ReducedModel, Remainder]:
        count = 8
        while True:
            pool, groups = self._found(count)
            result = self._truncated(pool, groups)
            if judge.is_met(result[0]):
                break
            if result[0].order < count or count >= _MOST_FOR_A_TOLERANCE or self._select == "band":
                self.record.stop(False, f"{result[0].order} modes do not meet the tolerance")
                return result
            count *= 2
        too_few, enough = len(_leading(groups, 0, self._setting.span.zero)) - 1, len(groups)
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            candidate = self._truncated(pool, groups[:middle])
            if judge.is_met(candidate[0]):
                enough, result = middle, candidate
            else:
                too_few = middle
        return result

    def _point(self) -> complex:
        setting = self._setting
        low, high = setting.band or (0.0, np.inf)
        if self._select == "band" and high == np.inf:
            raise InputError("To select the modes in a band, the band must end.")
        if self._select != "band" or high > _WIDE * low or setting.span.origin:
            return complex(setting.span.origin)
        if setting.system.is_symmetric and setting.pencil.definiteness() == -1:
            return complex(-0.5001 * (low + high))
        return complex(np.sqrt(low * high) * (1e-6 + 1j))

    def _found(self, count: int) -> tuple[Modes, list[np.ndarray]]:
        """Enough modes to choose `count` from, and their poles in order of preference."""
        setting, search, band = self._setting, self._search, self._setting.band
        if self._dominant:
            pool = self._dominant.find(count)
            if not self._dominant.is_certain:
                setting.log.warn(
                    "The dominant pole iteration stopped before it had resolved every candidate, "
                    "so a more dominant pole may be missing. --max-iterations allows more shifts."
                )
        elif self._select == "band" and band:
            edges = np.array(band) * (1j if search.point.imag else -1)
            search.find_down_to(0.9 * search.nearness(edges).min())
            pool = search.found
        else:
            search.find_count(max(count, 1))
            pool, band = search.found, None
        model, zero = pool.part_of(setting.system), setting.span.zero
        groups = self._on_root(ranked_poles, model, self._select != "slowest", band, zero)
        return pool, _leading(groups, count, zero) if self._select != "band" else groups

    def _truncated(self, pool: Modes, groups: list[np.ndarray]) -> tuple[ReducedModel, Remainder]:
        system = self._setting.system
        R, L, block = self._on_root(invariant_part, pool.block, np.concatenate([[], *groups]))
        kept = Modes.of(system, pool.V @ R, pool.W @ L, block)
        model, remainder = kept.part_of(system), Remainder(self._setting, kept)
        model.D = system.D + remainder.static_gain * self._setting.options.static_correction
        return model, remainder


def _static_size(model: ReducedModel) -> float:
    """The scale against which rounding in the kept modes counts."""
    rates = np.maximum(abs(model.A.diagonal()), 1e-300)
    sizes = np.linalg.norm(model.C, axis=0) * np.linalg.norm(model.B, axis=1)
    return float((sizes / rates)[rates > 1e-12 * abs(model.A).max(initial=0.0)].sum())


def _leading(groups: list[np.ndarray], count: int | None, zero: float) -> list[np.ndarray]:
    """The fewest that hold `count` poles, and any that are unstable or at zero."""
    before = np.cumsum([0, *map(len, groups)])
    return [
        group
        for group, taken in zip(groups, before, strict=False)
        if count is None or taken < count or is_needed(group, zero).any()
    ]
