"""The network's inputs, as (feature, class, state). They have no units, and the same meaning in every scenario.

Times are in mean stays, or else fade out as periods get shorter. The weights depend on every line here.
"""

import numpy as np

from baselines.pretrained.network import Singles
from baselines.pretrained.profile import Profile, by_largest
from qenv.scenario.model import SERVED, WAITING, Floats, Ints, Model

_ORDER_STAYS = 20  # Classes are ranked by their gains over so many typical stays.
_LONG_RUN_STAYS = 100  # In the long run, gains are discounted over so many typical stays.


def _order(values: Floats) -> Floats:
    """(class, other class): 1 if the other's value is clearly higher, 0 if it is clearly lower or the class itself."""
    higher = 0.5 + 0.5 * np.tanh(5 * (values - values[:, None]))
    return higher * (1 - np.eye(len(values)))


class Features:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.profile = profile = Profile(model)
        gain = profile.gains(np.array([_ORDER_STAYS * profile.typical_stay]))[0][:, 0]
        self._ahead = _order(profile.relative(gain))
        # (class, other class): what the other's arrivals lose if they wait for one job of the class, per its own cost.
        wait = 1 / (model.abandonment + 1 / profile.stay[:, None])
        harm = profile.arrival * wait * np.maximum(profile.delay_cost, 0)
        self._harm = harm / (np.maximum(profile.delay_cost, 0)[:, None] + 1e-3 * profile.typical_cost)
        self._spread_ahead = np.sqrt(self._ahead @ (profile.load * profile.size) + 0.25 * profile.size**2)[:, None]
        self._bigger = _order(np.log(profile.size))
        self._alone = np.maximum(self._fitting(profile.peak), 1)
        self._of_class = np.array(np.broadcast_arrays(*self._class_features()))[:, :, None]
        # Per period: each class's arrivals, and the capacity as one number.
        capacity = model.capacity[:-1] / profile.peak @ profile.resource_weight
        schedules = np.column_stack([model.arrival[:-1], capacity])
        self._running_totals = np.vstack([0 * schedules[0], schedules.cumsum(axis=0)])

    def _fitting(self, room: Floats | Ints) -> Floats:
        """(class, …): how many jobs fit in ``room``, which is (resource, …) on the model's grid."""
        need = self.model.need.reshape(*self.model.need.shape, *[1] * (room.ndim - 1))
        return np.asarray(np.where(need > 0, np.floor(room / np.maximum(need, 1)), 1e9).min(axis=1))

    def _class_features(self) -> list[Floats | float]:
        model, profile = self.model, self.profile
        alone = self._alone
        # (other class, class): the other's jobs that fit beside one job of the class, and beside all that fit.
        beside_one = self._fitting(np.maximum(profile.peak - model.need, 0).T)
        beside_all = self._fitting(np.maximum(profile.peak - alone[:, None] * model.need, 0).T)
        load_in_turn = profile.in_service / alone
        patient_load = profile.load @ (model.abandonment == 0)
        served, waiting = model.change[SERVED], model.change[WAITING]
        index = profile.relative(profile.index)
        return [
            float(model.preemptive),
            float(model.work_conserving),
            float(bool(model.cycle)),
            np.log1p(2 * profile.resource_load.max()),
            np.log1p(2 * load_in_turn.sum()),
            np.log(1.05 - min(patient_load, 1)),
            1 - profile.resource_weight.max(),
            profile.typical_stay**-0.5,
            # The class by itself
            np.log(profile.size),
            profile.size,
            profile.need.max(axis=1),
            1 / alone,
            np.log(profile.size) - profile.weight @ np.log(profile.size),
            model.service,
            np.log(profile.stay / profile.typical_stay),
            profile.weight,
            np.log(profile.load + 0.01),
            np.log(profile.arrival * profile.typical_stay + 0.02),
            np.minimum(profile.arrival / model.trials, 1) if model.trials else 0.0,
            index,
            np.tanh(3 * (index - profile.weight @ index)),
            profile.relative(profile.waiting_cost),
            profile.relative(profile.delay_cost / profile.work),
            profile.relative(profile.waiting_cost / profile.size),
            by_largest(profile.delay_cost / profile.size),
            by_largest(profile.delay_cost / profile.work),
            np.log(0.02 + self._harm.sum(axis=1)),
            np.log(0.02 + (self._harm * (beside_one.T == 0)).sum(axis=1)),
            np.arcsinh(5 * profile.delay_cost / profile.typical_cost),
            profile.abandonment_rate / (profile.waiting_cost + 1e-300),
            model.abandonment,
            np.log1p(10 * model.abandonment * profile.stay),
            served.sum(axis=1) * profile.stay,
            np.arcsinh(3 * (served * (profile.size / profile.size[:, None] - 1)).sum(axis=1) * profile.stay),
            np.log1p(5 * waiting.sum(axis=1) * profile.stay),
            # Beside the others
            np.log1p(3 * self._ahead @ profile.load),
            np.log1p(3 * self._bigger @ profile.load),
            profile.weight @ (beside_one / alone[:, None]),
            profile.weight @ (beside_one == 0),
            profile.weight @ (beside_all / alone[:, None]),
        ]

    def _mean_ahead(self, t: Ints, window: Floats) -> Floats:
        """(schedule, window, period): its mean over the periods from ``t`` on, but not past the horizon."""
        periods = self.model.periods
        end = t + np.ceil(window - 1e-6).astype(np.int64)[:, None]
        end = end if self.model.cycle else np.minimum(end, periods)
        totals = self._running_totals
        ahead = (end // periods)[..., None] * totals[-1] + totals[end % periods] - totals[t]
        return np.moveaxis(np.maximum(ahead, 0) / (end - t)[..., None], 2, 0)

    def _periods_left(self, t: Ints) -> Floats:
        return np.full(len(t), np.inf) if self.model.cycle else self.model.periods - t.astype(float)

    def of_periods(self, t: Ints) -> Singles:
        """The features that the jobs present do not change, for each of these periods."""
        model, profile = self.model, self.profile
        stay = profile.typical_stay
        left = self._periods_left(t)
        weight_left = left - 1 + model.terminal_weight
        gain, period_gain = profile.gains(np.minimum(left, _LONG_RUN_STAYS * stay))
        windows = np.array([1, 2 + stay / 8, 3 + stay / 2, 5 + 1.5 * stay, 12 + 6 * stay, model.periods])
        ahead = self._mean_ahead(t, windows)
        work_ahead = ahead[:-1] * profile.work[:, None, None]
        load = profile.load[:, None, None] + 0.02
        during_stay = self._mean_ahead(t, profile.stay)  # (schedule, class that stays, period)
        work_during_stay = during_stay[:-1] * profile.work[:, None, None]
        surge_during_stay = during_stay[:-1] / (profile.arrival[:, None, None] + 1e-300)
        capacity = model.capacity[t].T
        columns = [
            1 / left,
            np.exp(-left / (0.5 * stay)),
            np.exp(-left / (3 * stay)),
            1 / np.sqrt(1 + left / (5 * stay)),
            np.exp(-left / profile.stay[:, None]),
            np.divide(model.terminal_weight, weight_left, out=np.ones(len(t)), where=weight_left > 0),
            np.exp(-np.minimum(left, 1e12) * model.abandonment[:, None]),
            profile.relative(gain),
            by_largest(gain),
            by_largest(period_gain),
            np.arcsinh(gain * profile.size[:, None] / profile.typical_cost),
            *np.log((work_ahead + 0.02) / load).swapaxes(0, 1),
            *np.log1p(2 * work_ahead.sum(axis=0)),
            np.log1p(3 * work_during_stay.sum(axis=0)),
            np.log1p(3 * np.einsum("kj,jkt->kt", self._ahead, work_during_stay)),
            np.log(0.02 + np.einsum("kj,jkt->kt", self._harm, surge_during_stay)),
            *ahead[-1, :4],
            during_stay[-1],
            self._fitting(capacity) / np.maximum(model.max_served, 1)[:, None],
            self._fitting(model.capacity[t + 1].T) / np.maximum(model.max_served, 1)[:, None],
        ]
        shape = (model.n_classes, len(t))
        return np.array([np.broadcast_to(column, shape) for column in (*self._of_class, *columns)], dtype=np.float32)

    def of_states(self, t: Ints, jobs: Ints, busy: Ints) -> Singles:
        """The other features. ``t`` has one period, or one per state; ``jobs`` and ``busy`` are (state, class)."""
        model, profile = self.model, self.profile
        size, stay = profile.size[:, None], profile.stay[:, None]
        waiting = np.array((jobs - busy).T, dtype=float, order="C")
        held = np.array(busy.T, dtype=float, order="C")
        used = model.need.T @ held
        free = np.maximum(model.capacity[t].T - used, 0)
        fitting = self._fitting(free)
        startable = np.minimum(waiting, fitting)

        # Until a job fits, the jobs in service must shrink by a factor, which takes its logarithm in mean stays.
        peak = profile.peak[:, None]
        occupied = profile.size @ held
        count = held.sum(axis=0) + 1e-9
        busy_stay = (profile.size * profile.stay) @ held / (occupied + 1e-12)
        missing = ((model.need[:, :, None] - free) / peak).max(axis=1).clip(min=0)
        last_job = 0.56 * occupied / count + 1e-9  # 1 + 1/2 + … + 1/n ≈ log((n + 0.56) / 0.56)
        drain_time = busy_stay * np.log((occupied + last_job) / ((occupied - missing).clip(min=0) + last_job))

        # (other class, class, state): the other fits now, but not once the class has started one job, or all that can.
        spare = (free - model.need[:, :, None])[:, None]
        blocked_by_one = (spare < model.need[None, :, :, None]).any(axis=2) & (fitting > 0)[:, None]
        blocked_by_all = (spare < model.need[None, :, :, None] * startable[:, None]).any(axis=2) & (fitting > 0)[
            :, None
        ]

        work = waiting * (profile.work[:, None] / profile.typical_stay)
        cost = waiting * (profile.waiting_cost[:, None] / profile.typical_cost)
        own_cost = profile.waiting_cost[:, None] / profile.typical_cost + 1e-3
        demand = waiting * size
        free_share = profile.resource_weight @ (free / peak)
        stays_left = self._periods_left(t) / profile.typical_stay
        total_cost = cost.sum(axis=0)
        spare_for_ahead = free_share + self._ahead @ (held * size - profile.load[:, None])
        columns = [
            waiting > 0,
            1 / (1 + waiting),
            np.log1p(waiting),
            np.log1p(4 * demand),
            np.log1p(2 * work),
            np.log1p(4 * work / stays_left),
            np.log1p(waiting / (profile.arrival[:, None] * profile.typical_stay + 0.5)),
            cost / (total_cost + 1e-9),
            1 / (1 + held),
            held * size,
            startable > 0,
            1 / (1 + startable),
            startable * size,
            startable / (waiting + 1e-9),
            1 / (1 + fitting),
            np.log1p(np.minimum(fitting - startable, 1e3)),
            free_share - startable * size,
            np.sqrt(missing),
            np.log1p(2 * drain_time / profile.typical_stay),
            np.log1p(2 * drain_time / stay),
            np.log(0.02 + np.einsum("kj,jkn->kn", self._harm, blocked_by_one)),
            np.log(0.02 + np.einsum("kj,jkn->kn", self._harm, blocked_by_all)),
            np.log(0.02 + self._harm @ (fitting == 0)),
            np.arcsinh((free_share - size) / self._spread_ahead),
            np.arcsinh((spare_for_ahead - size) / self._spread_ahead),
            np.arcsinh((spare_for_ahead - startable * size) / self._spread_ahead),
            np.log1p(4 * self._ahead @ demand),
            np.log1p(2 * self._ahead @ work),
            np.log1p(self._bigger @ cost / own_cost),
            np.log1p(self._bigger @ (cost * (fitting == 0)) / (cost + own_cost)),
            free_share,
            (free / peak)[model.need.any(axis=0)].min(axis=0),
            1 / (1 + count),
            np.log1p(2 * busy_stay / profile.typical_stay),
            np.tanh(2 * (demand.sum(axis=0) - free_share)),
            np.log1p(2 * work.sum(axis=0)),
            np.log1p(4 * work.sum(axis=0) / stays_left),
            np.log1p(4 * (profile.stay / self._alone) @ waiting / (stays_left * profile.typical_stay)),
        ]
        features = np.empty((len(columns), *waiting.shape), dtype=np.float32)
        for row, column in zip(features, columns, strict=True):
            row[:] = column
        return features
